"""Tables and pictures tell what has happened, and `inputs` what a fit uses."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from oracles import assert_close, gaussian

import poafd


@pytest.fixture
def panels():
    return pytest.importorskip("matplotlib.figure").Figure().subplots(1, 2)


@pytest.fixture
def study(rng):
    data = pd.DataFrame(gaussian(rng, (80, 3)), columns=["noise", "a", "b"])
    data["site"], data["sex"] = list("pqrs") * 20, rng.choice(["f", "m"], 80)
    y = 30 * data.a + 3 * (np.arange(80) % 4) + data.b + 0.5 * gaussian(rng, 80)
    return data, y


def texts(labels):
    return [label.get_text() for label in labels]


def test_inputs_are_the_columns_of_the_frame_that_predict_needs(study):
    data, y = study
    fit = poafd.solve(data, y, intercept=True, criterion="bic")
    assert fit.inputs == ["a", "site", "b"] and fit.at(1).inputs == ["a"]
    assert_close(fit.predict(data[fit.inputs]), fit.predict(data), 0)
    assert poafd.min_norm(data, y, intercept=True).inputs == list(data)
    assert poafd.nnls(data, y, exclude=["noise", "sex"]).inputs == ["a", "b", "site"]
    assert poafd.solve_many(data, data[["b", "a"]], max_terms=1).inputs == ["b", "a"]
    assert poafd.solve(np.eye(2), [1, 2]).inputs is poafd.min_norm(np.eye(2), [1, 2]).inputs is None


def test_a_stepwise_fit_shows_its_moves(study, panels):
    data, y = study
    fit = poafd.stepwise(data, y, intercept=True, criterion="bic", start=["noise", "a", "b"])
    table, made = pickle.loads(pickle.dumps(fit.summary())), ["+site", "-noise"]
    assert list(map(str, table.moves)) == made
    assert table.moves.to_pandas().entered.tolist() == [True, False]
    for shown in repr(table), table._repr_html_():
        assert shown.index("+site") < shown.index("-noise") < shown.index("ranked by")
    moves, kept = fit.plot(panels)
    assert texts(moves.get_xticklabels()) == ["(start)", *made]
    assert moves.lines[0].get_ydata()[-1] == pytest.approx(table[-1].bic)
    start = poafd.solve(data[["noise", "a", "b"]], y, intercept=True).summary()[-1].bic
    assert (moves.get_ylabel(), moves.lines[0].get_ydata()[0]) == ("BIC", pytest.approx(start))
    assert "entry" not in moves.get_xlabel() + kept.get_xlabel()


def test_other_searches_claim_no_order_of_entry(study, panels):
    for fit in poafd.select(*study), poafd.best_subsets(*study).best:
        assert (
            "ranked by" in repr(fit.summary()) and "ranked by" in fit.plot(panels)[0].get_xlabel()
        )
    assert poafd.select(*study).inputs == ["a", "site", "b"]
    assert "order of entry" in poafd.solve(*study).plot(panels)[0].get_xlabel()


def test_a_stepwise_fit_without_a_move_says_so(study, panels):
    fit = poafd.stepwise(study[0][["a", "b"]], study[1], direction="backward", include="b")
    assert "no moves" in repr(fit.summary()) and len(fit.summary()) == 2
    assert fit.plot(panels)[0].get_xlabel() == "no move was made"


def test_the_map_has_one_column_for_a_factor_and_no_empty_row(study, panels):
    data, y = study
    sets = poafd.best_subsets(data[["site", "a"]], y, intercept=True)
    grid, _ = sets.plot(panels)
    names, sizes = texts(grid.get_xticklabels()), texts(grid.get_yticklabels())
    assert sizes == ["1", "3", "4"]
    rows = dict(zip(grid.get_yticks(), sizes, strict=True))
    marks = [
        (rows[round(bar.get_y() + 0.42)], names[round(bar.get_x() + 0.42)])
        for bar in grid.containers[0]
    ]
    assert marks == [("1", "a"), ("3", "site"), ("4", "a"), ("4", "site")]


def test_the_minimum_of_the_criterion_stands_out(rng, panels):
    X = gaussian(rng, (500, 10))
    sets = poafd.best_subsets(X, X[:, :3] @ [100, 30, 10] + gaussian(rng, 500))
    scores = [row.criterion for row in sets.summary()]
    low, high = sets.plot(panels)[1].get_xlim()
    assert low < scores[3] < scores[4] < high and scores[4] - scores[3] > (high - low) / 50


def tables(data, y, **options):
    yield poafd.min_norm(data, y, covariance=True, **options).summary()
    for function in poafd.solve, poafd.stepwise, poafd.best_subsets:
        yield function(data, y, **options).summary()


def test_r2_without_an_intercept_is_called_uncentred(study):
    data, y = study[0][["a", "b"]], study[1] + 1000
    for table in tables(data.assign(const=1.0), y):
        assert "uncentred" in repr(table) and "uncentred" in table._repr_html_()
    assert not any("uncentred" in repr(table) for table in tables(data, y, intercept=True))


def test_every_table_prints_to_a_windows_pipe(study):
    for table in tables(*study):
        stream = io.TextIOWrapper(io.BytesIO(), "cp1252")
        print(table, file=stream, flush=True)
        assert "R²".encode("cp1252") in stream.buffer.getvalue()
