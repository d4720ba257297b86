"""Certified coefficients, real matrices, and orders of selection that R and SAS printed."""

import csv
import json
import re

import numpy as np
import pytest
import scipy.io
from oracles import (
    assert_close,
    forward_error,
    gaussian,
    householder_order,
    norm,
    rounding,
    svd_solution,
    unless_warned,
)

import poafd

# Correct digits in the worst coefficient of the exact solution, once the data are float64.
NIST_CEILINGS = {
    "Norris": 14.1,
    "Pontius": 13.5,
    "NoInt1": 14.7,
    "Filip": 7.6,
    "Longley": 14.6,
    "Wampler1": 15.0,
    "Wampler5": 15.0,
}
RANKS = {"illc1033": 320, "well1033": 320, "lp_afiro": 27, "GD06_theory": 20}


def read_nist(path):
    text = path.read_text(encoding="utf-8")
    certified = re.findall(r"^\s*B(\d+)\s+(\S+)\s+\S+\s*$", text, re.MULTILINE)
    first, last = map(int, re.search(r"Data\s+\(lines (\d+) to (\d+)\)", text).groups())
    table = np.loadtxt(text.splitlines()[first - 1 : last])
    y, predictors = table[:, 0], table[:, 1:]
    if predictors.shape[1] == 1:
        # The powers of old NumPy are inexact with AVX-512, even for small whole numbers.
        X = np.array([[x ** int(k) for k, _ in certified] for x in predictors[:, 0].tolist()])
    else:
        X = np.column_stack([np.ones(len(y)), predictors])
    return X, y, np.array([float(value) for _, value in certified])


@pytest.mark.parametrize("name", NIST_CEILINGS)
def test_nist_coefficients_are_within_a_third_of_a_digit_of_the_ceiling(
    reference_data, native_solver, name
):
    X, y, certified = read_nist(reference_data(f"nist/{name}.dat"))
    allowed = 10 ** -(NIST_CEILINGS[name] - 0.3)
    np.testing.assert_allclose(native_solver(X, y), certified, rtol=allowed, atol=0)


@pytest.fixture(scope="module", params=RANKS)
def real_matrix(request, reference_data):
    name = request.param
    X = scipy.io.mmread(reference_data(f"lsq/{name}.mtx")).toarray().astype(float)
    if name.endswith("1033"):
        y = scipy.io.mmread(reference_data(f"lsq/{name}_rhs1.mtx"))[:, 0]
    else:
        y = gaussian(np.random.default_rng(0), len(X))
    rank = RANKS[name]
    assert np.linalg.matrix_rank(X) == rank
    w = svd_solution(X, y, rank)
    return X, y, rank, w, forward_error(X, y, w, rank)


@pytest.mark.parametrize("method", ["auto", "two-step"])
def test_real_matrices_get_the_rank_and_solution_of_the_svd(real_matrix, method):
    X, y, rank, w, tolerance = real_matrix
    out = poafd.min_norm(X, y, method=method)
    assert out.rank == rank
    assert_close(out.coef, w, tolerance)


def test_real_matrices_get_the_fitted_values_of_the_svd(real_matrix):
    X, y, _, w, tolerance = real_matrix
    assert_close(poafd.solve(X, y).predict(X), X @ w, tolerance, norm(y))


def test_one_step_solves_real_matrices_or_warns(real_matrix):
    X, y, rank, w, tolerance = real_matrix
    out = unless_warned(poafd.AccuracyWarning, lambda: poafd.min_norm(X, y, method="one-step"))
    if out is not None:
        assert out.rank in (rank, None)
        assert_close(out.coef, w, max(tolerance, np.sqrt(rounding(X))))


@pytest.mark.parametrize("real_matrix", ["lp_afiro", "GD06_theory"], indirect=True)
def test_one_step_solves_well_conditioned_real_matrices_without_a_warning(real_matrix):
    X, y, _, w, tolerance = real_matrix
    out = poafd.min_norm(X, y, method="one-step")
    assert_close(out.coef, w, max(tolerance, np.sqrt(rounding(X))))


def centred_table(path, response):
    """Names, X and y, less their means. A factor with two levels becomes one indicator."""
    with path.open(newline="", encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row[response]]
    columns = {}
    for name in list(rows[0])[1:]:
        values = np.array([row[name] for row in rows])
        if values[0].isalpha():
            columns[name + max(values)] = (values == max(values)).astype(float)
        else:
            columns[name] = values.astype(float)
    y = columns.pop(response)
    X = np.column_stack(list(columns.values()))
    return list(columns), X - X.mean(axis=0), y - y.mean()


@pytest.mark.parametrize(
    "study", ["hitters_regsubsets_forward", "mtcars_step_forward_aic", "cement_sas_forward"]
)
def test_order_is_the_published_forward_selection(reference_data, study):
    published = json.loads(reference_data("published.json").read_text(encoding="utf-8"))[study]
    names, X, y = centred_table(reference_data(published["file"]), published["response"])
    fit = poafd.solve(X, y, max_terms=len(published["order"]))
    assert [names[j] for j in fit.support] == published["order"]
    if "rss_path" in published:
        np.testing.assert_allclose(fit.residual_norms**2, published["rss_path"], rtol=0, atol=0.005)


def test_order_is_exact_on_collinear_spectra(reference_data):
    table = np.genfromtxt(reference_data("regression/gasoline.csv"), delimiter=",", skip_header=1)
    y, X = table[:, 1], table[:, 2:]
    assert X.shape == (60, 401)
    assert poafd.solve(X, y, max_terms=40).support.tolist() == householder_order(X, y, 40)
