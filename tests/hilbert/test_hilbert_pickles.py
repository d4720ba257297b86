"""What a release has stored opens in every later one. Never regenerate the stored file."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from poafd import hilbert

X = np.linspace(0.0, 1.0, 7)


@pytest.fixture(scope="module")
def stored():
    """Objects on L2(0, 1, nodes=12). The kernel is h(p, x) = px unless a test names another."""
    return pickle.loads((Path(__file__).parents[1] / "data" / "hilbert_v1.pickle").read_bytes())


def test_version_1_operator_still_solves(stored):
    assert_allclose(hilbert.min_norm(stored["operator"], lambda p: p)(X), 3 * X, atol=1e-14)
    assert_allclose(stored["image"](X), X / 3, atol=1e-15)  # of f(x) = x


@pytest.mark.parametrize(("name", "norm"), [("solution", 3**0.5), ("rkhs_solution", 3.0)])
def test_version_1_solution(stored, name, norm):
    f = stored[name]  # for d(p) = p; the RKHS has the kernel xy
    assert_allclose(f(X), 3 * X, atol=1e-14)
    assert f.norm == pytest.approx(norm, rel=1e-14)
    assert (f.method, f.n_terms, f.stop_reason) == ("two-step", 1, "converged")


def test_version_1_solution_of_an_ill_posed_equation(stored):
    # h = logaddexp and d = L1. The tolerance is epsilon over the rank cutoff.
    assert_allclose(stored["anchored_solution"](X), 1, atol=1e-3)


def test_version_1_decompositions(stored):
    szego, powers = stored["szego"], stored["powers"]
    assert_allclose(szego(X), 2 / (1 - X / 4), rtol=1e-9)
    assert_allclose(np.abs(szego.basis(X)[:, 0]), np.sqrt(15 / 16) / (1 - X / 4), rtol=1e-9)
    assert_allclose(powers(X), 3 * 2.5**X, rtol=1e-8)
    again = hilbert.decompose(lambda x: 1.5**x, powers.dictionary, max_terms=1)
    assert_allclose(again.parameters, [1.5], rtol=1e-8)


@pytest.mark.parametrize("name", ["operator", "image", "solution", "szego"])
def test_later_format_is_refused(stored, name):
    rebuild, arguments, (version, fields) = stored[name].__reduce_ex__(3)[:3]
    with pytest.raises(ValueError, match=f"format version {version + 1}.*upgrade poafd"):
        rebuild(*arguments).__setstate__((version + 1, fields))
