"""scikit-learn estimators for forward selection. They need the extra ``sklearn``."""

from .._optional import require

require("sklearn")

from ._cross_validation import POAFDRegressorCV  # noqa: E402
from ._regressor import POAFDRegressor  # noqa: E402
from ._selector import POAFDSelector  # noqa: E402

__all__ = ["POAFDRegressor", "POAFDRegressorCV", "POAFDSelector"]

# A pickle names a class by its module, and only this one is sure to stay.
for _estimator in (POAFDRegressor, POAFDRegressorCV, POAFDSelector):
    _estimator.__module__ = __name__
