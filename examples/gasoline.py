"""Compare cross-validated errors on 60 near-infrared spectra of gasoline, at 401 wavelengths.

Usage: python examples/gasoline.py gasoline.csv

The file is the data set `gasoline` of the R package pls, with the column "octane" and one for each
wavelength. It needs scikit-learn and pandas.

Every method tunes itself inside the training rows of an outer split, and all see the same splits.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from sklearn.cross_decomposition import PLSRegression
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV, OrthogonalMatchingPursuitCV
from sklearn.model_selection import GridSearchCV, KFold, RepeatedKFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

import poafd
from poafd.estimators import POAFDRegressor, POAFDRegressorCV

FOLDS, REPEATS = 5, 4
INNER = KFold(5, shuffle=True, random_state=1)
MOST = 20
MODELS = {
    "POAFDRegressorCV": POAFDRegressorCV(MOST, cv=INNER),
    "the same, ridge": make_pipeline(
        StandardScaler(), POAFDRegressorCV(MOST, cv=INNER, ridge="auto")
    ),
    "the first 8": POAFDRegressor(8),
    "the best 8": POAFDRegressor(8, search="swap"),
    "POAFDRegressorCV, swaps": POAFDRegressorCV(8, cv=INNER, search="swap"),
    "OrthogonalMatchingPursuitCV": make_pipeline(
        StandardScaler(), OrthogonalMatchingPursuitCV(max_iter=MOST, cv=INNER)
    ),
    "LassoCV": make_pipeline(StandardScaler(), LassoCV(cv=INNER)),
    "PLSRegression": GridSearchCV(
        PLSRegression(), {"n_components": range(1, 11)}, scoring="neg_mean_squared_error", cv=INNER
    ),
    **{name: POAFDRegressor(criterion=name) for name in ("ebic", "bic", "aic")},
}


def columns_used(model):
    model = model[-1] if isinstance(model, Pipeline) else getattr(model, "best_estimator_", model)
    return np.count_nonzero(model.coef_)


def main(path):
    table = pd.read_csv(path)
    X, y = table.filter(like="NIR").to_numpy(), table["octane"].to_numpy()
    splits = list(RepeatedKFold(n_splits=FOLDS, n_repeats=REPEATS, random_state=0).split(X))
    # AIC and BIC are here to show what their warning is about.
    warnings.simplefilter("ignore", poafd.AccuracyWarning)
    warnings.simplefilter("ignore", ConvergenceWarning)
    print(f"{'':28} RMSE   over repeats  median columns")
    for name, model in MODELS.items():
        errors, sizes = [], []
        for train, test in splits:
            model.fit(X[train], y[train])
            errors.append(np.mean((model.predict(X[test]).ravel() - y[test]) ** 2))
            sizes.append(columns_used(model))
        repeats = np.sqrt(np.reshape(errors, (REPEATS, FOLDS)).mean(axis=1))
        print(
            f"{name:28} {np.sqrt(np.mean(errors)):.3f}  {repeats.min():.3f}-{repeats.max():.3f}"
            f"   {np.median(sizes):g}"
        )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
