"""Intercept, weights, include, exclude, groups, criteria and progress, against refitting."""

import itertools
import math
import sys
import threading
import warnings

import numpy as np
import pytest
from oracles import (
    EPS,
    assert_close,
    correlated,
    exact_solution,
    forward_error,
    gaussian,
    householder_order,
    matching_pursuit,
    norm,
    refit,
    rounding,
    run_python,
)

import poafd


def forward_selection(X, Y, max_terms, **options):
    """The steps and the stop reason, by a QR factorisation for every candidate."""
    m, n = X.shape
    weights, criterion = options.get("weights", np.ones(m)), options.get("criterion")
    include, exclude = options.get("include", []), options.get("exclude", [])
    labels, constant = options.get("groups", range(n)), [n] * options.get("intercept", False)
    roots = np.sqrt(weights)[:, None]
    A, B = roots * np.column_stack([X, np.ones(m)]), roots * Y.reshape(m, -1)

    def rss_with_each(support, candidates):
        found = np.empty(len(candidates))
        for width in set(map(len, candidates)):
            alike = [k for k, group in enumerate(candidates) if len(group) == width]
            Q = np.linalg.qr(
                A[:, [constant + support + candidates[k] for k in alike]].swapaxes(0, 1)
            )[0]
            found[alike] = np.linalg.norm(B - Q @ (Q.conj().swapaxes(1, 2) @ B), axis=(1, 2)) ** 2
        return found

    def value(rss, k):
        count = weights.sum()
        fit = count * math.log(rss) + k * (2 if criterion == "aic" else math.log(count))
        ways = math.comb(n - len(exclude), k) if criterion == "ebic" else 1
        return B.shape[1] * fit + 2 * math.log(ways)

    groups = {}
    for j in sorted(set(range(n)) - set(exclude)):
        groups.setdefault(labels[j], []).append(j)
    begun = [groups.pop(label) for label in list(groups) if set(groups[label]) & set(include)]
    support = include + [j for group in begun for j in group if j not in include]
    left = list(groups.values())
    while len(support) < max_terms:
        (now,), after = rss_with_each(support, [[]]), rss_with_each(support, left)
        widths = np.array([len(group) for group in left])
        if criterion:
            values = list(map(value, after, len(support) + widths))
            if min(values) >= value(now, len(support)):
                return support, "criterion"
        best = left[np.argmin(values) if criterion else np.argmax((now - after) / widths)]
        if len(support + best) > max_terms:
            break
        support = support + best
        left.remove(best)
    return support, "max_terms"


def assert_is_the_fit(fit, X, Y, intercept=False, weights=None, **_):
    """The coefficients and the path of residuals are LAPACK's on the fit's own support."""
    m, n = X.shape
    roots = np.ones(m) if weights is None else np.sqrt(weights)
    A, B = roots[:, None] * np.column_stack([X, np.ones(m)]), (roots * Y.T).T
    columns = [n] * intercept + fit.support.tolist()
    W = refit(A, B, columns)[0]
    found = np.concatenate([fit.coef, np.asarray(fit.intercept)[None]])
    assert_close(found, W, forward_error(A[:, columns], B, W[columns]) if columns else 0)
    sizes = range(intercept, len(columns) + 1)
    path = [refit(A, B, columns[:k])[1] if k else norm(B) for k in sizes]
    scale = norm(B) + norm(A[:, columns]) * norm(W)
    assert_close(fit.residual_norms, path, len(path) * rounding(A), scale)


def problem(rng, m, n, dtype=np.float64, twins=False):
    """Columns 0 and 1, as twins, cancel in inner products and force explicit co-projection."""
    X = correlated(rng, m, n, 0.5, dtype) + rng.uniform(-2, 2, n)
    Y = X[:, [3, 6, 9, 11]] @ gaussian(rng, (4, 2), dtype) + 0.5 * gaussian(rng, (m, 2), dtype) + 3
    if twins:
        gap = gaussian(rng, m, dtype)
        X[:, 1] = X[:, 0] + 1e-7 * gap
        Y += 8 * (X[:, :1] + 0.5 * gap[:, None])
    return X, Y


def every_option(rng, m, n):
    return {
        "intercept": True,
        "weights": rng.uniform(0.5, 3, m) * (np.arange(m) % 9 > 0),
        "include": [7, 0],
        "exclude": [6, n - 1],
        "groups": [min(j, 4) if j < 6 else j // 2 + 9 for j in range(n)],
        "criterion": "ebic",
    }


# With twins these take a triangle, and a working copy. The second has no Gram matrix.
@pytest.mark.parametrize("shape", [(70, 16), (40, 132)], ids=["tall", "wide"])
@pytest.mark.parametrize("twins", [False, True], ids=["plain", "twins"])
def test_every_combination_of_options_agrees_with_refitting(rng, shape, twins):
    X, Y = problem(rng, *shape, twins=twins)
    available = every_option(rng, *shape)
    for size in range(len(available) + 1):
        for names in itertools.combinations(available, size):
            options, steps = {name: available[name] for name in names}, []
            fit = poafd.solve(X, Y[:, 0], max_terms=7, progress=steps.append, **options)
            expected = forward_selection(X, Y[:, 0], 7, **options)
            assert (fit.support.tolist(), fit.stop_reason) == expected, names
            assert [j for step in steps for j in step.columns] == expected[0], names
            assert_is_the_fit(fit, X, Y[:, 0], **options)


def test_all_options_on_a_hard_matrix_that_is_too_large_to_copy(rng):
    X, Y = problem(rng, 400, 700, twins=True)
    options = every_option(rng, 400, 700) | {"include": [0, 1]}
    fit = poafd.solve(X, Y[:, 0], max_terms=7, **options)
    assert (fit.support.tolist(), fit.stop_reason) == forward_selection(X, Y[:, 0], 7, **options)
    assert_is_the_fit(fit, X, Y[:, 0], **options)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("twins", [False, True])
@pytest.mark.parametrize("criterion", [None, "aic", "bic", "ebic"])
def test_all_options_with_several_targets(rng, dtype, twins, criterion):
    X, Y = problem(rng, 70, 30, dtype, twins)
    options = every_option(rng, 70, 30) | {"criterion": criterion}
    many = poafd.solve_many(X, Y, max_terms=16, **options)
    joint = poafd.solve_joint(X, Y, max_terms=16, **options)
    for fit, target in [(many[0], Y[:, 0]), (many[1], Y[:, 1]), (joint, Y)]:
        expected = forward_selection(X, target, 16, **options)
        assert (fit.support.tolist(), fit.stop_reason) == expected
        assert_is_the_fit(fit, X, target, **options)
    assert many.intercept.tolist() == [fit.intercept for fit in many]


@pytest.mark.parametrize("rule", ["omp", "mp"])
def test_the_other_rules_work_on_weighted_and_centred_columns(rng, rule):
    (X, Y), weights = problem(rng, 60, 14), rng.uniform(0.5, 3, 60)
    both = np.column_stack([X, Y[:, 0]])
    both = np.sqrt(weights)[:, None] * (both - np.average(both, axis=0, weights=weights))
    A, b = both[:, :-1], both[:, -1]
    fit = poafd.solve(X, Y[:, 0], rule=rule, max_terms=9, intercept=True, weights=weights)
    order = householder_order(A, b, 9, rule) if rule == "omp" else matching_pursuit(A, b, 9)[0]
    assert fit.support.tolist() == order
    residual = np.sqrt(weights) * (Y[:, 0] - fit.predict(X))
    assert_close(residual, b - A @ fit.coef, 9 * rounding(X), norm(X) * norm(fit.coef))


def test_a_shorter_path_has_its_own_intercept(rng):
    (X, Y), weights = problem(rng, 60, 14), rng.uniform(0.5, 3, 60)
    fit = poafd.solve(X, Y[:, 0], intercept=True, weights=weights)
    for k in (0, 1, 5):
        assert_is_the_fit(fit.at(k), X, Y[:, 0], intercept=True, weights=weights)
        assert_close(fit.coef_norms[k], norm(fit.at(k).coef), rounding(X))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("refine", [False, True])
def test_timestamps_lose_no_accuracy_to_centring(rng, weighted, refine):
    seconds = rng.integers(0, 1000, 50).astype(float)
    small = np.column_stack([seconds, gaussian(rng, (50, 2))])
    y = small @ [0.01, 1, 2] + gaussian(rng, 50)
    weights = rng.integers(1, 4, 50) if weighted else np.ones(50, int)
    X = small + [1.7e12, 0, 0]
    fit = poafd.solve(X, y, intercept=True, weights=weights if weighted else None, refine=refine)
    rows = np.repeat(np.arange(50), weights)
    exact = exact_solution(np.column_stack([X, np.ones(50)])[rows], y[rows])
    np.testing.assert_allclose([*fit.coef, fit.intercept], exact, rtol=rounding(X))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("value", [1.0, 0.1, -3e15])
@pytest.mark.parametrize("options", [{}, {"include": [2]}, {"groups": [0, 1, 1, 2]}])
def test_a_constant_column_is_never_chosen_beside_an_intercept(rng, dtype, value, options):
    X, weights = gaussian(rng, (31, 4), dtype), rng.uniform(1, 2, 31)
    X[:, 2], X[0, 2], weights[0] = value, 7, 0
    fit = poafd.solve(X, gaussian(rng, 31) + 5, intercept=True, weights=weights, **options)
    assert sorted(fit.support) == [0, 1, 3]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory in Linux's units")
def test_an_intercept_and_weights_cost_no_copy():
    script = """
        import resource, numpy as np, poafd
        rng = np.random.default_rng(0)
        X, y, w = rng.random((20000, 600)), rng.random(20000), rng.random(20000)
        poafd.solve(X, y, max_terms=5, n_threads=2)
        before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        poafd.solve(X, y, max_terms=5, n_threads=2, intercept=True, weights=w)
        print(1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / X.nbytes)
    """
    assert float(run_python(script)) < 0.2


@pytest.mark.parametrize("criterion", [None, "aic", "bic", "ebic"])
@pytest.mark.parametrize("intercept", [False, True])
def test_integer_weights_repeat_rows_and_zero_drops_them(rng, criterion, intercept):
    (X, Y), weights = problem(rng, 60, 14), rng.integers(0, 4, 60)
    X[weights == 0] *= 1e30
    rows = np.repeat(np.arange(60), weights)
    options = {"intercept": intercept, "criterion": criterion}
    fit = poafd.solve(X, Y[:, 0], weights=weights, **options)
    assert fit.support.tolist() == forward_selection(X[rows], Y[rows, 0], 14, **options)[0]
    assert_is_the_fit(fit, X[rows], Y[rows, 0], **options)


def test_no_more_columns_enter_than_weighted_rows_can_carry(rng):
    X, Y = problem(rng, 30, 14)
    fit = poafd.solve(X, Y[:, 0], intercept=True, weights=np.arange(30) < 6)
    assert (len(fit.support), fit.stop_reason) == (5, "converged")


def test_the_weighted_basis_is_orthogonal_to_the_constant(rng):
    (X, Y), weights = problem(rng, 60, 14), rng.uniform(0.5, 3, 60)
    fit = poafd.solve(X, Y[:, 0], intercept=True, weights=weights, max_terms=4)
    roots = np.sqrt(weights)
    Q, R = np.linalg.qr(roots[:, None] * np.column_stack([np.ones(60), X[:, fit.support]]))
    assert_close(fit.basis(X, weights=weights), (Q * np.sign(np.diag(R)))[:, 1:], 4 * rounding(X))


def test_a_full_set_of_indicators_is_ranked_by_its_rank_and_loses_a_member(rng):
    level, z = np.arange(90) % 3, gaussian(rng, 90)
    effect = np.array([-1.0, 0, 1])[level]
    z -= np.array([z[level == k].mean() for k in range(3)])[level]
    # The factor gains 1 with rank 2. The other column's 0.4 would beat a third, but not a half.
    y = effect / norm(effect) + np.sqrt(0.4) * z / norm(z)
    X = np.column_stack([z, np.eye(3)[level]])
    fit = poafd.solve(X, y, intercept=True, groups=["z", "f", "f", "f"])
    assert fit.support.tolist() == [1, 2, 0]


def test_included_columns_enter_even_if_the_tolerance_is_met(rng):
    X, Y = problem(rng, 30, 14)
    assert poafd.solve(X, Y[:, 0], include=[5, -1], rtol=1).support.tolist() == [5, 13]


@pytest.mark.parametrize(
    "given", [[1, 3], (1, -11), np.array([1, 3]), range(1, 4, 2), np.isin(range(14), [1, 3])]
)
def test_columns_are_given_by_indices_or_by_a_mask(rng, given):
    X, Y = problem(rng, 30, 14)
    assert poafd.solve(X, Y[:, 0], include=given, max_terms=2).support.tolist() == [1, 3]
    assert set(poafd.solve(X, Y[:, 0], exclude=given).support) == set(range(14)) - {1, 3}


@pytest.mark.parametrize("groups", [{0: "a", 2: "a"}, ["a", None, "a", None], [1, np.nan] * 2])
def test_a_column_without_a_label_stands_alone(groups):
    steps = []
    poafd.solve(np.eye(5, 4), [1, 9, 1, 5, 1], groups=groups, progress=steps.append)
    assert [step.columns for step in steps] == [(1,), (3,), (0, 2)]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"weights": [1, 1]}, ValueError, "weights"),
        ({"weights": [1, -1, 1, 1]}, ValueError, "weights"),
        ({"weights": [1, np.nan, 1, 1]}, ValueError, "weights"),
        ({"weights": np.ones((4, 1))}, ValueError, "weights"),
        ({"include": [3]}, ValueError, "include has column 3, but X has 3"),
        ({"include": [1, -2]}, ValueError, "include has column 1 twice"),
        ({"include": [1], "exclude": [1]}, ValueError, "both have column 1"),
        ({"include": [0, 1], "max_terms": 1}, ValueError, "include.*max_terms"),
        ({"include": [0], "groups": [0, 0, 1], "max_terms": 1}, ValueError, "include.*max_terms"),
        ({"weights": [1e308] * 4, "criterion": "bic"}, ValueError, "weights add up"),
        ({"include": "age"}, ValueError, "'age'.*X has no names"),
        ({"include": [0, True]}, TypeError, "include must have indices or names"),
        ({"exclude": [True, False]}, ValueError, "mask of length 2"),
        ({"exclude": [0.5]}, ValueError, "integer indices"),
        ({"groups": [0, 1]}, ValueError, "groups has 2 labels, but X has 3"),
        ({"groups": "aab"}, TypeError, "groups must be"),
        ({"groups": [[0], [1], [2]]}, TypeError, "groups must have a label"),
        ({"groups": [0, 0, 1], "rule": "omp"}, ValueError, "groups.*poafd"),
        ({"criterion": "cp"}, ValueError, 'criterion must be one of "aic"'),
        ({"intercept": "yes"}, TypeError, "intercept"),
        ({"progress": "bar"}, TypeError, "progress"),
    ],
)
def test_a_bad_option_is_named(options, error, message):
    with pytest.raises(error, match=message):
        poafd.solve(np.eye(4, 3), np.ones(4), **options)


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_aic_and_bic_warn_of_running_away_on_a_wide_matrix(rng, criterion):
    X, y = gaussian(rng, (30, 200)), gaussian(rng, 30)
    with pytest.warns(poafd.AccuracyWarning, match="exact fit.*cross-validation") as caught:
        fit = poafd.solve(X, y, criterion=criterion)
    assert caught[0].filename == __file__
    assert len(fit.support) > 20
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(poafd.solve(X, y, criterion="ebic").support) == 0
        poafd.solve(X, y, criterion=criterion, exclude=range(29, 200))


def test_a_criterion_warns_of_weights_that_count_fewer_observations_than_rows(rng):
    (X, Y), weights = problem(rng, 30, 14), rng.uniform(0.5, 3, 30)
    with pytest.warns(poafd.AccuracyWarning, match="sum of the weights.* 30 rows"):
        poafd.solve(X, Y[:, 0], criterion="bic", weights=weights / weights.sum())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        poafd.solve(X, Y[:, 0], weights=weights / weights.sum())
        poafd.solve(X, Y[:, 0], criterion="bic", weights=weights / weights.mean() * (1 - EPS))


def test_progress_reports_each_step_of_each_target_on_the_calling_thread(rng):
    X, Y = problem(rng, 60, 14)
    steps, threads = [], set()

    def note(step):
        steps.append(step)
        threads.add(threading.get_ident())

    fits = poafd.solve_many(X, Y, max_terms=3, progress=note)
    assert threads == {threading.get_ident()}
    for target, fit in enumerate(fits):
        own = [step for step in steps if step.target == target]
        assert [(step.terms, step.names) for step in own] == [(1, None), (2, None), (3, None)]
        expected = [refit(X, Y[:, target], fit.support[:k])[1] for k in (1, 2, 3)]
        assert_close(
            [step.residual_norm**2 for step in own], np.square(expected), rounding(X), norm(Y) ** 2
        )


def test_an_exception_in_progress_ends_the_call(rng):
    steps = []

    def refuse(step):
        steps.append(step)
        raise KeyError("enough")

    with pytest.raises(KeyError, match="enough"):
        poafd.solve(np.eye(9), np.ones(9), progress=refuse)
    assert len(steps) == 1


def test_a_bar_is_shown_only_on_request(capsys):
    pytest.importorskip("tqdm")
    poafd.solve(np.eye(9), np.ones(9))
    assert capsys.readouterr() == ("", "")
    poafd.solve(np.eye(9), np.ones(9), max_terms=4, progress=True)
    assert "4/4" in capsys.readouterr().err
