"""`best_subsets` and `stepwise`, against enumeration and R."""

import itertools
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from oracles import assert_close, correlated, gaussian, norm
from regression_oracle import assert_same_fit, augmented, regression
from sklearn.datasets import load_diabetes

import poafd

TABLES = {
    "Hitters": "Salary",
    "mtcars": "mpg",
    "cement": "y",
    "gasoline": "octane",
    "diabetes64": None,
}


def table(reference_data, name):
    published = json.loads(reference_data("subsets.json").read_text("utf-8"))[name]
    if name == "diabetes64":
        X, y = load_diabetes(return_X_y=True, as_frame=True)
        products = {f"{a}:{b}": X[a] * X[b] for a, b in itertools.combinations(X, 2)}
        return X.assign(**products, **{f"{a}^2": X[a] ** 2 for a in X if a != "sex"}), y, published
    data = pd.read_csv(reference_data(f"regression/{name}.csv"), index_col=0)
    return data.drop(columns=TABLES[name]), data[TABLES[name]], published


def as_in_r(names):
    return [str(name).replace("[", "").replace("]", "") for name in names]


@pytest.mark.slow
@pytest.mark.parametrize("search", ["auto", "exact", "swap"])
@pytest.mark.parametrize("name", TABLES)
def test_the_best_subsets_are_those_of_leaps(reference_data, name, search):
    X, y, published = table(reference_data, name)
    # Proving four of 401 wavelengths takes a hundred times as long as proving three.
    most = 3 if (name, search) == ("gasoline", "exact") else len(published["best"])
    sets = poafd.best_subsets(X, y, max_terms=most, search=search, intercept=True, missing="drop")
    assert sets.sizes.tolist() == list(range(most + 1))
    for k in range(1, most + 1):
        assert set(as_in_r(sets[k].names)) == set(published["best"][str(k)]["columns"])
        assert sets.residual_norms[k] ** 2 == pytest.approx(
            published["best"][str(k)]["rss"], rel=1e-9
        )
    assert sets.proven.all() or search != "exact"


@pytest.mark.parametrize("criterion", ["aic", "bic"])
@pytest.mark.parametrize("walk", ["both_from_null", "both_from_full", "backward"])
@pytest.mark.parametrize("name", [name for name in TABLES if name != "gasoline"])
def test_the_moves_are_those_of_step(reference_data, name, walk, criterion):
    X, y, published = table(reference_data, name)
    options = {"direction": walk.split("_")[0], "start": "all" if "full" in walk else None}
    fit = poafd.stepwise(X, y, criterion=criterion, intercept=True, missing="drop", **options)
    expected = published["step"][f"{walk}_{criterion}"]
    assert as_in_r(fit.moves) == expected["moves"]
    assert set(as_in_r(fit.names)) == set(expected["columns"])
    assert fit.residual_norm**2 == pytest.approx(expected["rss"], rel=1e-9)
    assert fit.moves[-1].criterion == pytest.approx(getattr(fit.summary()[-1], criterion))


def fitted(A, b, columns):
    """The rank of some columns, and the norm of the residual."""
    U, s, _ = np.linalg.svd(
        A[:, columns] / np.linalg.norm(A[:, columns], axis=0), full_matrices=False
    )
    U = U[:, s > 1e-10]
    return U.shape[1], norm(b - U @ (U.conj().T @ b))


def enumerated(A, b, units, forced=()):
    best = {}
    for flags in itertools.product([False, True], repeat=len(units)):
        size, left = fitted(A, b, [*forced, *itertools.chain(*itertools.compress(units, flags))])
        best[size] = min(left, best.get(size, np.inf))
    return dict(sorted(best.items()))


def awkward(rng, kind):
    X = correlated(
        rng, 7 if kind == "wide" else 25, 9, 0.8, complex if kind == "complex" else float
    )
    if kind == "dependent":
        X[:, 3], X[:, 8] = X[:, 0] + X[:, 1], -2 * X[:, 5]
    if kind == "twins":
        X[:, 5:] = X[:, :4] + 1e-6 * gaussian(rng, (25, 4))
    if kind == "twins and their gap":
        X[:, 5] = X[:, 0] + 1e-4 * X[:, 7]
    y = X @ (gaussian(rng, 9) * (rng.random(9) < 0.6)) + (kind != "noiseless") * gaussian(
        rng, len(X)
    )
    return X * (np.tile([1e8, 1, 1e-8], 3) if kind == "units" else 1), y


KINDS = [
    "plain",
    "complex",
    "wide",
    "dependent",
    "twins",
    "twins and their gap",
    "units",
    "noiseless",
]
GROUPS = [None, [0, 0, 1, 2, 2, 2, 3, 4, 4], [0, 0, 1, 1, 2, 2, 3, 3, 3]]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("groups", GROUPS, ids=["single", "groups", "large groups"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_searches_against_enumeration(kind, groups, seed):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    X, y = awkward(rng, kind)
    options = {
        "intercept": seed > 0,
        "weights": 1 + rng.random(len(X)) if seed % 2 else None,
        "ridge": 0.5 * (seed == 3),
    }
    A, b = augmented(X, y, **options)
    units = [
        np.flatnonzero(np.equal(groups or range(9), label)).tolist()
        for label in set(groups or range(9))
    ]
    forced = units.pop(1) if seed == 2 else []
    best, allowed = enumerated(A, b, units, forced), 1e-9 * norm(b)
    options |= {"groups": groups, "include": forced[:1]}
    path = poafd.solve(X, y, **options)
    for search in "exact", "swap":
        sets = poafd.best_subsets(X, y, search=search, **options)
        assert sets.sizes.tolist() == list(best) and (sets.proven.all() or search == "swap")
        for size, is_proven, fit in zip(sets.sizes, sets.proven, sets, strict=True):
            rank, left = fitted(A, b, fit.support)
            assert rank == size and norm(b - A @ fit.coef) <= left + allowed
            assert left <= best[size] + allowed or not is_proven
            if size in [row.terms for row in path.summary()]:
                assert left <= fitted(A, b, path.support[:size])[1] + allowed


@pytest.mark.parametrize("shape", [(60, 40), (20, 70)])
def test_no_exchange_improves_a_swapped_subset(rng, shape):
    X, y = correlated(rng, *shape, 0.9), gaussian(rng, shape[0])
    sets = poafd.best_subsets(X, y, search="swap", max_terms=6)
    assert sets.proven.tolist() == [True, True, *[False] * 5]
    for fit in sets:
        support = fit.support.tolist()
        assert support == [support[l] for l in poafd.solve(X[:, support], y).support]  # noqa: E741
        assert_close(fit.coef[support], regression(X[:, support], y).coef, 1e-12)
        for i, j in itertools.product(support, set(range(shape[1])) - set(support)):
            assert fitted(X, y, [j if k == i else k for k in support])[1] > fit.residual_norm


@pytest.mark.parametrize("max_terms", [6, 7])
def test_a_subset_that_spans_all_columns_needs_no_search(rng, max_terms):
    X, y = gaussian(rng, (100, 6)) @ gaussian(rng, (6, 70)), gaussian(rng, 100)
    sets = poafd.best_subsets(X, y, search="swap", max_terms=max_terms)
    assert sets.sizes[-1] == 6 and sets.proven[-1]
    assert sets.residual_norms[-1] == pytest.approx(fitted(X, y, list(range(6)))[1], rel=1e-10)


@pytest.mark.parametrize("n", [50, 1400])
@pytest.mark.parametrize("gap", [1, 1e-2, 1e-7])
@pytest.mark.parametrize("noise", [1, 1e-9])
def test_no_exchange_improves_it_where_inner_products_lack_the_digits(rng, n, gap, noise):
    X = gaussian(rng, (30, n))
    X[:, 1::2] = X[:, ::2] + gap * X[:, 1::2]
    y = X[:, :3].sum(axis=1) + noise * gaussian(rng, 30)
    for fit in poafd.best_subsets(X, y, search="swap", max_terms=5):
        for i in fit.support:
            Q = np.linalg.qr(X[:, fit.support[fit.support != i]], "complete")[0]
            Q = Q[:, len(fit.support) - 1 :]
            left, r = Q.T @ np.delete(X, fit.support, axis=1), Q.T @ y
            after = r[:, None] - left * (r @ left / (left**2).sum(axis=0))
            assert np.linalg.norm(after, axis=0).min() > fit.residual_norm * (1 - 1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_exact_search_finds_what_swaps_miss(seed):
    rng = np.random.default_rng(seed)
    X, y = correlated(rng, 20, 16, 0.95), gaussian(rng, 20)
    sets = poafd.best_subsets(X, y, search="exact")
    for size in 3, 5, 12:
        subsets = np.array(list(itertools.combinations(range(16), size)))
        Q = np.linalg.qr(X[:, subsets].swapaxes(0, 1))[0]
        assert (
            sorted(sets[size].support) == subsets[np.argmax(np.square(y @ Q).sum(axis=1))].tolist()
        )


@pytest.mark.slow
def test_a_budget_proves_only_what_is_best_and_ignores_the_threads(rng):
    X, y = correlated(rng, 90, 70, 0.5), gaussian(rng, 90)
    sets, again = (poafd.best_subsets(X, y, n_threads=k) for k in (1, 3))
    assert sets.proven[:4].all() and not sets.proven.all() and len(sets) == 21
    assert pickle.dumps(sets) == pickle.dumps(again)
    exact = poafd.best_subsets(X, y, search="exact", max_terms=int(sets.sizes[sets.proven][-1]))
    assert_close(sets.residual_norms[: len(exact)], exact.residual_norms, 1e-13)


def test_every_kind_of_input_gives_the_same_subsets(rng):
    X, y, weights = correlated(rng, 80, 10, 0.8) + 20, gaussian(rng, 80), 1 + rng.random(80)
    rows = poafd.Accumulator()
    rows.update(X, y, weights=weights)
    dense = poafd.best_subsets(X, y, intercept=True, weights=weights, exclude=[4])
    for sets in (
        rows.best_subsets(intercept=True, exclude=[4]),
        poafd.best_subsets(sp.csr_array(X), y, intercept=True, weights=weights, exclude=[4]),
        pickle.loads(pickle.dumps(dense)),
    ):
        assert sets.sizes.tolist() == list(range(10))
        for ours, theirs in zip(sets, dense, strict=True):
            assert_same_fit(ours, theirs, 1e-10)
    steps = poafd.stepwise(X, y, intercept=True, weights=weights, direction="backward")
    assert_same_fit(rows.stepwise(intercept=True, direction="backward"), steps, 1e-10)


def test_the_criterion_chooses_the_best(rng):
    X = gaussian(rng, (40, 60))
    y = X[:, [3, 8]] @ [3, 2] + gaussian(rng, 40)
    wide, tall = (poafd.best_subsets(X[:, :n], y, max_terms=5, intercept=True) for n in (60, 12))
    assert (wide.criterion, tall.criterion, sorted(wide.best.support)) == ("ebic", "bic", [3, 8])
    expected = 40 * np.log(tall.residual_norms**2 / 40) + np.log(40) * (tall.sizes + 1)
    assert_close(tall.summary().to_pandas().criterion, expected, 1e-12)
    assert len(tall.best.support) == np.argmin(expected)
    with pytest.raises(KeyError, match="no subset of size 6"):
        tall[6]
    ridged = poafd.best_subsets(X, y, max_terms=2, ridge=1)
    assert "BIC" not in repr(ridged.summary()) and "criterion" not in ridged.summary().to_pandas()
    with pytest.raises(ValueError, match="ridge term has no criterion"):
        _ = ridged.best


def test_progress_is_reported_and_can_end_a_search(rng):
    X, y, seen = gaussian(rng, (200, 150)), gaussian(rng, 200), []
    poafd.best_subsets(X[:, :12], y, progress=seen.append)
    assert [step.done for step in seen] == sorted(step.done for step in seen) and seen[-1].done == 1

    def stop(step):
        if step.done > 0:
            raise TimeoutError

    with pytest.raises(TimeoutError):
        poafd.best_subsets(X, y, search="exact", progress=stop)


def test_the_plot_marks_each_column_of_each_size(rng):
    sets = poafd.best_subsets(gaussian(rng, (30, 5)), gaussian(rng, 30))
    grid, curve = sets.plot(pytest.importorskip("matplotlib.figure").Figure().subplots(1, 2))
    names = [int(label.get_text()) for label in grid.get_xticklabels()]
    marks = {
        (names[round(bar.get_x() + 0.42)], round(bar.get_y() + 0.42)) for bar in grid.containers[0]
    }
    assert marks == {(j, k) for k in range(6) for j in sets[k].support}
    assert curve.get_xlabel() == "BIC"


def test_stepwise_moves_groups_and_keeps_what_is_included(rng):
    X = np.c_[np.eye(3)[np.arange(60) % 3], gaussian(rng, (60, 3))]
    y, groups = 4 * X[:, 4] + gaussian(rng, 60), [0, 0, 0, 1, 2, 3]
    fit = poafd.stepwise(
        X, y, start="all", groups=groups, include=[3], intercept=True, criterion="bic"
    )
    assert sorted(fit.support) == [3, 4]
    assert sorted((move.entered, move.columns) for move in fit.moves) == [
        (False, (0, 1)),
        (False, (5,)),
    ]
    exact = poafd.stepwise(X[:, 3:], 2 * X[:, 4], direction="backward")
    assert exact.support.tolist() == [1]


def test_stepwise_refuses_what_has_no_criterion(rng):
    X, y = gaussian(rng, (8, 7)), gaussian(rng, 8)
    with pytest.raises(ValueError, match="start has 8 coefficients for 8 rows: its fit is exact"):
        poafd.stepwise(X, y, direction="backward", intercept=True)
    with pytest.raises(ValueError, match="ridge cannot be used with stepwise"):
        poafd.stepwise(X, y, ridge=1)
    with pytest.raises(ValueError, match="start has column 2, which is excluded"):
        poafd.stepwise(X, y, start=[2], exclude=[2])


@pytest.mark.parametrize("shape", [(15, 30), (20, 100), (50, 200), (60, 400)])
def test_the_best_of_wide_data_is_no_fit_of_the_noise(rng, shape):
    sizes = []
    for _ in range(10):
        X = gaussian(rng, shape)
        y = 5 * X[:, 0] + 5 * X[:, 1] + gaussian(rng, len(X))
        support = poafd.best_subsets(X, y, search="swap").best.support
        assert {0, 1} <= set(support)
        sizes.append(len(support))
    # Any criterion lets in a chance column now and then.
    assert np.median(sizes) == 2 and max(sizes) <= 4


def test_a_large_exact_fit_is_still_the_best(rng):
    X = gaussian(rng, (40, 200))
    y = X[:, :12] @ 1.6 ** np.arange(12)
    assert sorted(poafd.best_subsets(X, y, search="swap").best.support) == list(range(12))


@pytest.mark.parametrize("seed", range(20))
def test_nothing_is_proven_that_rests_on_a_close_call_of_the_rank_test(seed):
    rng = np.random.default_rng(seed)
    X, y = gaussian(rng, (20, 7)), gaussian(rng, 20, np.float32)
    X[:, 1:3] = X[:, :1] + 1e-6 * gaussian(rng, (20, 2))
    sets = poafd.best_subsets(X := X.astype(np.float32), y, search="exact")
    for size in sets.sizes[sets.proven]:
        for columns in itertools.combinations(range(7), size):
            fit = poafd.solve(X[:, columns], y)
            assert len(fit.support) < size or fit.residual_norm >= sets[size].residual_norm - 1e-6


@pytest.mark.parametrize("kind", ["plain", "complex", "twins", "copies", "included"])
def test_the_best_pair_of_many_columns_is_found_where_neither_helps_alone(rng, kind):
    X = gaussian(rng, (30, 1000), complex if kind == "complex" else float)
    y, forced = gaussian(rng, 30), [4] if kind == "included" else []
    X[:, 900] = X[:, 17] + (1e-9 if kind == "twins" else 0.05) * (y + 0.3 * X[:, 900])
    X[:, 500:800] = X[:, :1] if kind == "copies" else X[:, 500:800]
    sets = poafd.best_subsets(X, y, max_terms=2 + len(forced), search="exact", include=forced)
    assert sorted(sets[2 + len(forced)].support) == [*forced, 17, 900] and sets.proven.all()
