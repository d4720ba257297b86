"""`criterion="ric"` and `min_share` in every function that has them, against their formulas."""

import itertools

import numpy as np
import pytest
from oracles import assert_close, correlated, gaussian

import poafd


def rss(X, y, columns, weights=None):
    """With an intercept."""
    roots = np.sqrt(np.ones(len(X)) if weights is None else weights)
    A = np.c_[np.ones(len(X)), X[:, list(columns)]] * roots[:, None]
    b = (y.T * roots).T
    return np.linalg.norm(b - A @ np.linalg.lstsq(A, b, rcond=None)[0]) ** 2


def score(X, y, columns, weights=None, criterion=None, min_share=None):
    (m, n), k, left = X.shape, len(columns), rss(X, y, columns, weights)
    if criterion is None:
        return left / rss(X, y, [], weights) + k * min_share
    return m * np.log(left) - m * np.log(1 - k / m) * (2 * np.log(n) + np.log(m) / 2)


PENALTIES = [{"criterion": "ric"}, {"min_share": 0.02}, {"min_share": 1e-3}]


@pytest.fixture(params=range(3))
def problem(request):
    rng = np.random.default_rng(request.param)
    X = correlated(rng, 60, 8, 0.7) + 3
    y = 50 + X @ (0.6 ** rng.permutation(8)) + 0.1 * gaussian(rng, 60)
    return X, y, rng.uniform(500, 1500, 60) if request.param else None


@pytest.mark.parametrize("penalty", PENALTIES, ids=str)
def test_solve_stops_before_the_first_step_that_does_not_lower_the_score(problem, penalty):
    X, y, weights = problem
    path = poafd.solve(X, y, intercept=True, weights=weights).support.tolist()
    scores = [score(X, y, path[:k], weights, **penalty) for k in range(9)]
    expected = path[: np.argmax(np.diff(scores) >= 0)]
    rows = poafd.Accumulator()
    rows.update(X, y, weights=weights)
    for fit in (
        poafd.solve(X, y, intercept=True, weights=weights, **penalty),
        poafd.solve_many(X, np.c_[y, -y], intercept=True, weights=weights, **penalty)[1],
        poafd.solve_joint(X, y[:, None], intercept=True, weights=weights, **penalty),
        rows.solve(intercept=True, **penalty),
    ):
        assert (fit.support.tolist(), fit.stop_reason) == (expected, "criterion")


@pytest.mark.parametrize("penalty", PENALTIES, ids=str)
def test_the_best_subset_has_the_least_score(problem, penalty):
    X, y, weights = problem
    subsets = (s for k in range(9) for s in itertools.combinations(range(8), k))
    expected = min(subsets, key=lambda columns: score(X, y, columns, weights, **penalty))
    sets = poafd.best_subsets(X, y, intercept=True, weights=weights, **penalty)
    assert tuple(sorted(sets.best.support)) == expected
    assert sets.criterion == penalty.get("criterion", "min_share")
    scores = np.array([score(X, y, fit.support, weights, **penalty) for fit in sets])
    assert_close(np.diff([row.criterion for row in sets.summary()]), np.diff(scores), 1e-9)


@pytest.mark.parametrize("direction", ["both", "backward"])
@pytest.mark.parametrize("penalty", PENALTIES, ids=str)
def test_stepwise_makes_the_best_move_until_none_helps(problem, penalty, direction):
    X, y, weights = problem
    now, moves = set(range(8) if direction == "backward" else ()), []
    while True:
        options = [now, *(now ^ {j} for j in (range(8) if direction == "both" else now))]
        best = min(options, key=lambda columns: score(X, y, columns, weights, **penalty))
        if best == now:
            break
        now, moves = best, [*moves, *(best ^ now)]
    rows = poafd.Accumulator()
    rows.update(X, y, weights=weights)
    for fit in (
        poafd.stepwise(X, y, intercept=True, weights=weights, direction=direction, **penalty),
        rows.stepwise(intercept=True, direction=direction, **penalty),
    ):
        assert [move.name for move in fit.moves] == moves


def test_a_group_must_earn_the_share_for_each_of_its_columns():
    X, y = np.eye(5), np.sqrt([50, 12, 12, 15, 11])
    fit = poafd.solve(X, y, groups=[0, 1, 1, 2, 3], min_share=0.13)
    assert fit.support.tolist() == [0, 3]


@pytest.mark.parametrize("function", [poafd.solve, poafd.best_subsets, poafd.stepwise])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_share": 0.1, "criterion": "bic"}, "min_share takes the place of criterion"),
        ({"min_share": 5}, "min_share must be between 0 and 1"),
        ({"min_share": np.nan}, "min_share must be zero or more"),
        ({"min_share": 0.1, "ridge": 1}, "ridge cannot be used with"),
    ],
)
def test_a_share_that_means_nothing_is_refused(function, options, message):
    with pytest.raises(ValueError, match=message):
        function(np.eye(4), np.arange(4.0), **options)
