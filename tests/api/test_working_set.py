"""Searches among more columns than are ever copied, against the same searches done by brute force.

Each matrix has over 4096 columns, beyond which there is always a working set.
"""

import sys
from functools import cache

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from oracles import assert_close, correlated, gaussian, run_python

import poafd

M, N = 70, 4800


@cache
def problem(kind):
    """X as the search gets it, y, the options, and then X and y centred and weighted."""
    rng = np.random.default_rng(len(kind))
    X = gaussian(rng, (M, N), complex if kind == "complex" else float)
    if kind == "sparse":
        X *= rng.random((M, N)) < 0.2
    elif kind != "complex":
        X = X[:, :1] + X + 2 * np.roll(X, 1, axis=1) + 2 * np.roll(X, 2, axis=1)
    if kind == "twins":
        X[:, 1::2] = X[:, ::2] + 1e-6 * X[:, 1::2]
    if kind == "units":
        X = (X + 1e3) * 10.0 ** rng.integers(-100, 100, N)
    X = X.astype(np.float32) if kind == "float32" else X
    true = X[:, [5, 7, 4000, 4001, 4700]]
    y = true / true.std(axis=0) @ [3, 2, 2, 1, 1.5] + 0.5 * gaussian(rng, M)
    options = {"intercept": True, "weights": 1 + rng.random(M) if kind != "plain" else None}
    weights = np.ones(M) if kind == "plain" else options["weights"]
    if kind == "gaps":
        X[3, 77], y[8], options["missing"] = np.nan, np.nan, "drop"
    kept = ~np.isnan(np.c_[X, y]).any(axis=1)
    A, weights = np.c_[X, y][kept], weights[kept]
    A = (A - np.average(A, axis=0, weights=weights)) * np.sqrt(weights)[:, None]
    return sp.csr_array(X) if kind == "sparse" else X, y, options, A[:, :-1], A[:, -1]


KINDS = ["plain", "sparse", "complex", "twins", "units", "float32", "gaps"]


def left(A, b, support):
    """What the support leaves of all columns and of b."""
    Q = np.linalg.qr(A[:, list(support)])[0]
    return A - Q @ (Q.conj().T @ A), b - Q @ (Q.conj().T @ b)


def after_each(A, b, support):
    """The RSS of the support, and that with each further column."""
    rest, r = left(A, b, support)
    squares, rss = np.linalg.norm(rest, axis=0) ** 2, np.linalg.norm(r) ** 2
    squares[squares <= 1e-22 * np.linalg.norm(A, axis=0) ** 2] = np.inf
    return rss, rss - abs(r.conj() @ rest) ** 2 / squares


def exchanges(A, b, support, i):
    """The RSS without column i, and that with each column in its place."""
    without, after = after_each(A, b, [j for j in support if j != i])
    after[i] = np.inf
    return without, after


@pytest.mark.parametrize("kind", KINDS)
def test_no_exchange_improves_a_subset_and_none_is_worse_than_solve(kind):
    X, y, options, A, b = problem(kind)
    sets = poafd.best_subsets(X, y, search="swap", max_terms=6, criterion="ric", **options)
    assert sets.sizes.tolist() == list(range(7)) and sets.proven.tolist() == [1, 1, 0, 0, 0, 0, 0]
    greedy = poafd.solve(X, y, max_terms=6, **options).residual_norms
    assert (sets.residual_norms <= greedy * (1 + 1e-9)).all()
    for fit in sets[3], sets[6]:
        assert fit.residual_norm**2 == pytest.approx(after_each(A, b, fit.support)[0], rel=1e-8)
        assert np.flatnonzero(fit.coef).tolist() == sorted(fit.support)
        for i in fit.support:
            assert exchanges(A, b, fit.support, i)[1].min() > fit.residual_norm**2 * (1 - 1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_the_rivals_of_select_are_the_best_of_all_columns(kind):
    X, y, options, A, b = problem(kind)
    fit = poafd.select(X, y, include=[9], **options)
    assert fit.support[0] == 9 and [row.name for row in fit.rivals()] == fit.support.tolist()
    assert 4 < len(fit.support) < 8
    for row in fit.rivals():
        without, after = exchanges(A, b, fit.support, row.name)
        assert 1 + row.drop_cost == pytest.approx(without / fit.residual_norm**2, rel=1e-7)
        assert after[row.rival] == pytest.approx(after.min(), rel=1e-8)
        assert 1 + row.swap_cost == pytest.approx(after.min() / fit.residual_norm**2, rel=1e-7)
        assert row.swap_cost > 0 or row.name == 9


@pytest.mark.parametrize("start", [[], [20, 6, 3999]], ids=["empty", "start"])
@pytest.mark.parametrize("kind", ["plain", "sparse", "complex", "gaps"])
def test_each_move_of_stepwise_is_the_best_of_all_columns(kind, start):
    X, y, options, A, b = problem(kind)
    seen, now = [], list(start)
    limits = {"min_share": 0.002, "max_terms": 10, "exclude": [5], "start": start}
    fit = poafd.stepwise(X, y, progress=seen.append, **limits, **options)
    charge = 0.002 * np.linalg.norm(b) ** 2
    for move in [*fit.moves, None]:
        rss, change = after_each(A, b, now)
        change += charge - rss if len(now) < 10 else np.inf
        change[5] = np.inf
        for i in now:
            change[i] = np.linalg.norm(left(A[:, now], b, np.flatnonzero(np.not_equal(now, i)))[1])
            change[i] = change[i] ** 2 - rss - charge
        assert (move and move.name) == (change.argmin() if change.min() < 0 else None)
        now = list(set(now) ^ {move.name}) if move else now
    assert sorted(fit.support) == sorted(now)
    assert [step.columns for step in seen] == [move.columns for move in fit.moves]


@pytest.mark.parametrize("kind", ["plain", "sparse", "units", "gaps"])
def test_each_column_of_nnls_is_the_best_of_those_with_a_positive_slope(kind):
    X, y, options, A, b = problem(kind)
    A, (Y, now) = A / np.linalg.norm(A, axis=0), (np.c_[y, -y], [[], []])
    fits = poafd.nnls(X, Y, max_terms=8, **options)
    for t, target in enumerate([b, -b]):
        while len(now[t]) < 8:
            after = after_each(A, target, now[t])[1]
            now[t].append(
                np.where(
                    left(A[:, now[t]], target, range(len(now[t])))[1] @ A > 0, after, np.inf
                ).argmin()
            )
            w, norm = scipy.optimize.nnls(A[:, now[t]], target)
            now[t] = [j for j, entry in zip(now[t], w, strict=True) if entry > 0]
        assert np.flatnonzero(fits.coef[:, t]).tolist() == sorted(now[t])
        assert fits.residual_norm[t] == pytest.approx(norm, rel=1e-8)
    near = poafd.nnls(X, y, tol=fits.residual_norm[0] * (1 + 1e-6), **options)
    assert_close(near.coef, fits.coef[:, 0], 1e-9)


@pytest.mark.parametrize("kind", ["plain", "sparse", "complex"])
def test_no_group_improves_a_subset_by_taking_the_place_of_another(kind):
    X, y, options, A, b = problem(kind)
    labels = np.arange(N) // 3
    fit = poafd.select(X, y, groups=labels, **options)
    assert sorted(fit.support) == np.flatnonzero(np.isin(labels, labels[fit.support])).tolist()
    assert len(fit.rivals()) == len(fit.support) // 3 > 1
    for row, label in zip(fit.rivals(), labels[fit.support[::3]], strict=True):
        rest, r = left(A, b, fit.support[labels[fit.support] != label])
        Q = np.linalg.qr(rest.reshape(len(A), -1, 3).swapaxes(0, 1))[0]
        after = np.linalg.norm(r) ** 2 - np.linalg.norm(r.conj() @ Q, axis=1) ** 2
        after[labels[fit.support]] = np.inf
        assert row.rival == ", ".join(map(str, np.flatnonzero(labels == after.argmin())))
        assert 1 < 1 + row.swap_cost == pytest.approx(after.min() / fit.residual_norm**2, rel=1e-8)


def test_no_exchange_improves_a_subset_with_a_ridge_term():
    X, y, _, A, b = problem("plain")
    support = poafd.best_subsets(X, y, search="swap", max_terms=4, ridge=50, intercept=True)[
        4
    ].support
    for i in support:
        kept = A[:, support[support != i]]
        # The penalised RSS of any columns Z is b* (I + Z Z* / 50)⁻¹ b.
        H = np.linalg.inv(np.eye(M) + kept @ kept.T / 50)
        gains = (b @ H @ A) ** 2 / (50 + (A * (H @ A)).sum(axis=0))
        gains[support[support != i]] = 0
        assert gains.argmax() == i


def test_the_sizes_of_a_matrix_of_low_rank_end_at_its_rank(rng):
    X, y = gaussian(rng, (M, 4)) @ gaussian(rng, (4, N)), gaussian(rng, M)
    sets = poafd.best_subsets(X, y, search="swap", max_terms=6)
    assert sets.sizes.tolist() == list(range(5))
    assert sets.residual_norms[4] == pytest.approx(after_each(X, y, range(4))[0] ** 0.5, rel=1e-9)


@pytest.mark.parametrize("copies", [3, 80], ids=["whole", "working set"])
@pytest.mark.parametrize("seed", range(3))
def test_among_equal_columns_the_first_wins(seed, copies):
    rng = np.random.default_rng(seed)
    X = np.tile(correlated(rng, M, 61, 0.8), copies)
    y = X[:, [10, 12, 14, 30]] @ [3, 2, 2, 1] + 0.1 * gaussian(rng, M)
    fits = [
        poafd.select(X, y),
        poafd.stepwise(X, y, criterion="ric"),
        poafd.nnls(X, y, max_terms=6),
        *poafd.best_subsets(X, y, search="swap", max_terms=8),
    ]
    assert all(not fit.coef[61:].any() for fit in fits)
    assert [row.rival for row in fits[0].rivals()] == (fits[0].support + 61).tolist()


def test_the_bits_do_not_depend_on_the_threads():
    X, y, options, _, _ = problem("sparse")
    one, three = (poafd.select(X, y, n_threads=k, **options) for k in (1, 3))
    assert one.coef.tobytes() == three.coef.tobytes() and [*one.rivals()] == [*three.rivals()]


def test_a_gap_is_named_by_its_column_of_x():
    X, y, *_ = problem("gaps")
    with pytest.raises(ValueError, match="X has NaN.* at row 3, column 77"):
        poafd.select(X, np.nan_to_num(y))
    with pytest.raises(ValueError, match="Y has NaN.* at row 8, column 1"):
        poafd.nnls(np.nan_to_num(X), np.c_[np.ones(M), y], max_terms=2)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak from /proc")
def test_three_terms_of_a_huge_band_take_under_a_gigabyte():
    script = """
        import re, numpy as np, scipy.sparse as sp, poafd

        n = 100_000
        X = sp.diags([0.5, 1, 2, 1, 0.5], range(-2, 3), shape=(n, n), format="csc")
        y = X[:, [10, 12, 70_000]] @ [3, 2, 1] + 0.01 * np.random.default_rng(0).standard_normal(n)
        fits = [
            poafd.select(X, y),
            poafd.best_subsets(X, y, search="swap", max_terms=3)[3],
            poafd.stepwise(X, y, criterion="ric"),
            poafd.nnls(X, y, max_terms=3),
        ]
        peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
        print({tuple(np.flatnonzero(fit.coef).tolist()) for fit in fits}, peak < 1e6)
    """
    assert run_python(script) == "{(10, 12, 70000)} True"


@pytest.mark.slow
def test_the_default_search_of_a_very_wide_matrix_keeps_to_its_budget(rng):
    """The factor of all 20000 columns would not even pay for all pairs, so none is tried."""
    X = gaussian(rng, (100, 20_000))
    sets = poafd.best_subsets(X, X[:, :4].sum(axis=1) + 0.3 * gaussian(rng, 100))
    assert sorted(sets.best.support) == [0, 1, 2, 3]
    assert sets.proven.tolist() == [True, True] + [False] * 19
