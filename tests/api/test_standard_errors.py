"""Standard errors, covariances and the table, against NIST, R and statsmodels."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import scipy.stats
from oracles import assert_close, gaussian
from regression_oracle import regression
from test_public_data import NIST_CEILINGS, read_nist

import poafd


@pytest.mark.parametrize("as_column", [True, False])
@pytest.mark.parametrize("name", NIST_CEILINGS)
def test_the_errors_are_nists(reference_data, name, as_column):
    path = reference_data(f"nist/{name}.dat")
    X, y, coef = read_nist(path)
    certified = np.array(
        re.findall(r"^\s*B\d+\s+\S+\s+(\S+)\s*$", path.read_text("utf-8"), re.M), float
    )
    first = int(not as_column and (X[:, 0] == 1).all())
    out = poafd.min_norm(X[:, first:], y, intercept=bool(first), covariance=True)
    errors = np.r_[[out.intercept_error][:first], out.standard_errors]
    allowed = 10 ** -(6.5 if name == "Filip" else 11) * np.where(certified, certified, abs(coef))
    assert (abs(errors - certified) <= allowed).all()
    np.testing.assert_allclose(
        np.r_[[out.intercept][:first], out.coef], coef, rtol=10 ** -(NIST_CEILINGS[name] - 0.6)
    )


def test_the_errors_are_those_that_r_printed(reference_data):
    study = json.loads(reference_data("published.json").read_text("utf-8"))[
        "mtcars_step_forward_aic"
    ]
    cars = pd.read_csv(reference_data(study["file"]), index_col=0)
    table = poafd.min_norm(
        cars[study["order"]], cars.mpg, intercept=True, covariance=True
    ).summary()
    assert [round(row.std_error, 5) for row in table] == list(study["std_errors"].values())
    assert round(table.r2, 4) == study["r2"]


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("intercept", [False, True])
def test_the_table_is_that_of_statsmodels(rng, intercept, is_weighted, kind):
    api = pytest.importorskip("statsmodels.api")
    X, weights = (
        gaussian(rng, (40, 4)) + [0, 0, 30, 1],
        40 * rng.random(40) if is_weighted else np.ones(40),
    )
    Y = (X @ [0, 0.3, 1, 9])[:, None] + gaussian(rng, (40, 2))
    out = poafd.min_norm(kind(X), Y, intercept=intercept, weights=weights, covariance=True)
    theirs = api.WLS(Y[:, 1], api.add_constant(X) if intercept else X, weights).fit()
    table = out.summary(1)
    expected = np.c_[theirs.params, theirs.bse, theirs.tvalues, theirs.pvalues]
    np.testing.assert_allclose(table.to_pandas(), expected, rtol=1e-9)
    assert [table.r2, table.sigma**2, table.freedom] == pytest.approx(
        [theirs.rsquared, theirs.scale, theirs.df_resid]
    )
    assert_close(out.standard_errors[:, 1], theirs.bse[-4:], 1e-10)
    assert_close(out.covariance(1), theirs.cov_params()[-4:, -4:], 1e-10)
    assert_close(out.covariance(scaled=False), theirs.normalized_cov_params[-4:, -4:], 1e-10)


@pytest.mark.parametrize("freedom", [1, 2, 7, 399, 400, 10**4, 10**7])
def test_p_values_are_students(freedom):
    t = np.r_[0, np.geomspace(1e-6, 35, 60), 1.7, 1.75]
    found = poafd._core.p_values(t.tolist(), freedom, False)
    np.testing.assert_allclose(found, 2 * scipy.stats.t.sf(t, freedom), rtol=1e-9)
    found = poafd._core.p_values(t.tolist(), freedom, True)
    np.testing.assert_allclose(found[:40], scipy.stats.f.sf(t * t, 2, 2 * freedom)[:40], rtol=1e-7)


def test_the_errors_follow_the_units_and_ignore_offsets(rng):
    X, y, units = (
        np.round(100 * gaussian(rng, (50, 3))),
        gaussian(rng, 50),
        np.array([1e-170, 1, 1e170]),
    )
    errors = lambda X: poafd.min_norm(X, y, intercept=True, covariance=True).standard_errors  # noqa: E731
    np.testing.assert_allclose(errors(X * units) * units, errors(X), rtol=1e-13)
    np.testing.assert_allclose(errors(X + [1.7e15, 0, 1e9]), errors(X), rtol=1e-13)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128])
@pytest.mark.parametrize("units", [1, 1e6])
def test_only_what_the_data_does_not_determine_is_nan(rng, dtype, units):
    a, b, c, d, y = gaussian(rng, (5, 50), dtype)
    levels = np.eye(3, dtype=dtype)[np.arange(50) % 3]
    allowed = 1e4 * np.finfo(dtype).eps
    full = poafd.min_norm(np.c_[a, b, c * units, d + 20], y, intercept=True, covariance=True)
    X = np.c_[a, b, c * units, d + 20, a + b, 0 * a]
    out = poafd.min_norm(X, y, intercept=True, covariance=True)
    assert np.isnan(out.standard_errors).tolist() == [True, True, False, False, True, True]
    np.testing.assert_allclose(out.standard_errors[2:4], full.standard_errors[2:], rtol=allowed)
    np.testing.assert_allclose(out.intercept_error, full.intercept_error, rtol=allowed)
    X = np.c_[levels, a]
    out = poafd.min_norm(X, y, intercept=True, covariance=True)
    assert np.isnan([out.intercept_error, *out.standard_errors]).tolist() == [True] * 4 + [False]
    assert_close(out.covariance(scaled=False), regression(X, y, intercept=True).covariance, allowed)


def test_an_exact_fit_has_no_errors_but_a_covariance(rng):
    X, y = gaussian(rng, (4, 9)), gaussian(rng, 4)
    out = poafd.min_norm(X, y, covariance=True)
    assert np.isnan(out.standard_errors).all()
    assert_close(out.covariance(scaled=False), np.linalg.pinv(X.T @ X, 1e-10), 1e-12)


def test_rows_of_no_weight_are_no_degrees_of_freedom(rng):
    X, y, weights = gaussian(rng, (30, 3)), gaussian(rng, 30), np.arange(30) % 3
    rows = poafd.Accumulator()
    rows.update(X, y, weights=weights)
    kept = weights > 0
    expected = poafd.min_norm(
        X[kept], y[kept], weights=weights[kept], intercept=True, covariance=True
    )
    for out in (
        poafd.min_norm(X, y, weights=weights, intercept=True, covariance=True),
        rows.min_norm(intercept=True, covariance=True),
    ):
        np.testing.assert_allclose(
            out.summary().to_pandas(), expected.summary().to_pandas(), rtol=1e-10
        )
        assert (out.summary().freedom, out.summary().r2) == (
            16,
            pytest.approx(expected.summary().r2),
        )


def test_errors_must_be_asked_for():
    out = poafd.min_norm([[1.0], [2.0]], [1.0, 3.0])
    for ask in (lambda: out.standard_errors, out.covariance, out.summary):
        with pytest.raises(ValueError, match="covariance=True"):
            ask()


@pytest.mark.parametrize("offset", [0, 1e7, 1.7e9])
def test_a_column_that_is_another_plus_one_leaves_the_intercept_open(rng, offset):
    X, y = np.round(8 * gaussian(rng, (40, 3))) + offset, gaussian(rng, 40)
    fits = (
        poafd.min_norm(np.c_[X, X[:, 0] + step], y, intercept=True, covariance=True)
        for step in (0, 1)
    )
    assert [np.isnan(out.intercept_error) for out in fits] == [False, True]


def test_a_near_twin_hides_no_dependence(rng):
    start, length = 10000 + rng.integers(30, size=100), rng.integers(1, 30, 100)
    X = np.c_[start, start + 0.1 * gaussian(rng, 100), length, start + length].astype(np.float32)
    out = poafd.min_norm(X, gaussian(rng, 100), intercept=True, covariance=True)
    assert np.isnan(out.standard_errors).tolist() == [True, False, True, True]


@pytest.mark.parametrize("shape", [(200, 50), (2, 200, 50)], ids=["matrix", "stack"])
def test_targets_that_keep_the_same_rows_share_a_covariance(rng, shape):
    X, Y = rng.standard_normal(shape), rng.standard_normal((*shape[:-1], 300))
    plain = len(pickle.dumps(poafd.min_norm(X, Y, covariance=True)))
    if len(shape) == 2:
        Y[:20, 5::7] = np.nan
    stored = pickle.dumps(poafd.min_norm(X, Y, covariance=True, missing="drop"))
    assert len(stored) < 1.2 * plain
    for target in 0, 5, 12, 299:
        rows = X[..., 20:, :] if np.isnan(Y[..., target]).any() else X
        expected = np.linalg.inv(rows.swapaxes(-1, -2) @ rows)
        np.testing.assert_allclose(
            pickle.loads(stored).covariance(target, scaled=False), expected, atol=1e-14
        )


@pytest.mark.parametrize("kind", ["continuous", "indicators", "weighted indicators"])
@pytest.mark.parametrize("gap", [2e-2, 4e-3, 2.6e-3, 1e-3])
def test_errors_have_ten_digits_on_both_sides_of_the_change_to_qr(rng, kind, gap):
    """Equal terms all round the same way, so indicators are the worst case of a Gram matrix."""
    m, pattern = 60_000, gaussian(rng, (12, 4))
    if kind != "continuous":
        pattern = 0.1 * (pattern > 0)
    pattern[:, 3] = pattern[:, 0] + gap * pattern[:, 0].std() * rng.choice([-1, 1], 12)
    weights = rng.uniform(0.5, 2, 12) if kind.startswith("weighted") else np.ones(12)
    rows = np.arange(m) // (m // 12)
    out = poafd.min_norm(
        pattern[rows], gaussian(rng, m), intercept=True, weights=weights[rows], covariance=True
    )
    A = np.c_[pattern, np.ones(12)] * np.sqrt(weights * (m // 12))[:, None]
    lengths = np.linalg.norm(np.linalg.inv(np.linalg.qr(A, mode="r")), axis=1)
    errors = np.r_[out.standard_errors, out.intercept_error]
    np.testing.assert_allclose(errors, lengths * out.residual_norm / np.sqrt(m - 5), rtol=1e-10)
