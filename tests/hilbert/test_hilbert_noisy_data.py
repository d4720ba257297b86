"""`hilbert.min_norm` with `tol`, against NumPy's SVD truncated by the same rule.

The real problems are those of P. C. Hansen's Regularization Tools, on Gauss–Legendre nodes.
"""

import numpy as np
import pytest
from numpy import cos, exp, pi, sin
from numpy.testing import assert_allclose

from poafd import hilbert


def bump(x):
    return np.where(np.abs(x) < 3, 1 + cos(pi * x / 3), 0)


def heat(p, x):
    t = np.maximum(p - x, 1e-9)
    return exp(-1 / (4 * t)) / (2 * np.sqrt(pi * t**3))


UNIT, ANGLES = (0, 1), (-pi / 2, pi / 2)
# The kernel, the signal, and the intervals of the domain and the codomain.
PROBLEMS = {
    "phillips": (lambda p, x: bump(p - x), bump, (-6, 6), (-6, 6)),
    "shaw": (
        lambda p, x: ((cos(p) + cos(x)) * np.sinc(sin(p) + sin(x))) ** 2,
        lambda x: 2 * exp(-6 * (x - 0.8) ** 2) + exp(-2 * (x + 0.5) ** 2),
        ANGLES,
        ANGLES,
    ),
    "baart": (lambda p, x: exp(p * cos(x)), sin, (0, pi), (0, pi / 2)),
    "gravity": (
        lambda p, x: 0.25 * (0.0625 + (p - x) ** 2) ** -1.5,
        lambda x: sin(pi * x) + 0.5 * sin(2 * pi * x),
        UNIT,
        UNIT,
    ),
    "deriv2": (lambda p, x: p * x - np.minimum(p, x), lambda x: x, UNIT, UNIT),
    "foxgood": (np.hypot, lambda x: x, UNIT, UNIT),
    "heat": (heat, lambda x: exp(-100 * (x - 0.3) ** 2), UNIT, UNIT),
    "complex": (
        lambda p, x: exp(8j * p * x) / (1 + 30 * (p - x) ** 2),
        lambda x: x * exp(3j * x),
        UNIT,
        UNIT,
    ),
}


class Problem:
    """An operator, and the SVD of its matrix in orthonormal coordinates."""

    def __init__(self, name, sizes=(200, 200), kernel=None):
        self.h, self.signal, *ends = PROBLEMS[name]
        self.H, self.G = H, G = [hilbert.L2(*e, nodes=n) for e, n in zip(ends, sizes, strict=True)]
        domain = H if kernel is None else hilbert.RKHS(kernel, on=H)
        self.L = hilbert.IntegralOperator(self.h, domain=domain, codomain=G)
        # Its columns are an orthonormal basis of the domain, at the nodes.
        self.basis = np.diag(H.weights**-0.5)
        if kernel is not None:
            self.basis = np.linalg.cholesky(kernel(H.nodes[:, None], H.nodes))
        table = np.sqrt(G.weights)[:, None] * self.h(G.nodes[:, None], H.nodes).conj() * H.weights
        self.svd = np.linalg.svd(table @ self.basis, full_matrices=False)

    def data(self, level, seed=0):
        exact = self.L(self.signal)
        noise = np.random.default_rng(seed).standard_normal(len(self.G.nodes))
        noise *= level * exact.norm / self.G.norm(noise)
        return exact.values + noise, 1.1 * level * exact.norm

    def truncated(self, d, tol, max_terms=None):
        (U, values, V_star), y = self.svd, np.sqrt(self.G.weights) * d
        along = U.conj().T @ y
        count = 1
        while count != max_terms and np.linalg.norm(y - U[:, :count] @ along[:count]) > tol:
            count += 1
        while (
            count not in (max_terms, len(values)) and values[count] > 0.999999 * values[count - 1]
        ):
            count += 1
        return self.basis @ V_star[:count].conj().T @ (along[:count] / values[:count]), count

    def error(self, values):
        return self.H.norm(values - self.signal(self.H.nodes))


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(
    ("sizes", "kernel"),
    [((200, 200), None), ((48, 90), None), ((70, 50), lambda x, y: exp(-np.abs(x - y)))],
    ids=["square", "tall", "rkhs"],
)
def test_tolerance_is_level_with_the_truncated_svd(name, sizes, kernel):
    problem = Problem(name, sizes, kernel)
    for seed, level in enumerate([1e-2, 1e-3, 1e-4, 1e-5, 1e-6]):
        d, tol = problem.data(level, seed)
        f = hilbert.min_norm(problem.L, d, tol=tol)
        expected, count = problem.truncated(d, tol)
        assert problem.error(f.values) < 1.05 * problem.error(expected)
        assert f.n_terms <= count  # a direction that holds nothing but noise may be passed over
        assert f.stop_reason == "tolerance"
        assert f.residual_norm <= tol
        assert f.residual_norm == pytest.approx(problem.G.norm(problem.L(f).values - d), rel=1e-6)


@pytest.mark.parametrize("name", ["phillips", "gravity", "complex"])
def test_max_terms_caps_the_singular_directions(name):
    problem = Problem(name)
    d, tol = problem.data(1e-4)
    needed = problem.truncated(d, tol)[1]
    for limit in (1, 3, needed - 1, needed, needed + 1):
        f = hilbert.min_norm(problem.L, d, tol=tol, max_terms=limit)
        expected, count = problem.truncated(d, tol, limit)
        assert problem.H.norm(f.values - expected) < 0.05 * problem.error(expected)
        assert (f.n_terms, f.stop_reason) == (count, "max_terms" if limit < needed else "tolerance")


@pytest.mark.parametrize("name", ["phillips", "shaw", "complex"])
def test_solution_is_its_sum_of_kernels_between_the_nodes(name):
    problem = Problem(name)
    d, tol = problem.data(1e-4)
    f = hilbert.min_norm(problem.L, d, tol=tol)
    nodes = problem.H.nodes
    between = (nodes[1:] + nodes[:-1]) / 2
    for x, values in [(nodes, f.values), (between, f(between))]:
        assert_allclose(f.coef @ problem.h(f.parameters[:, None], x), values, rtol=0, atol=1e-9)


@pytest.mark.parametrize("phase", [0.0, 0.4, pi / 2, 2.0])
def test_equal_singular_values_are_kept_together(phase):
    H = hilbert.L2(0, 2 * pi, nodes=40)
    L = hilbert.IntegralOperator(lambda p, x: (cos(p - x) + 0.1 * cos(2 * (p - x))) / pi, domain=H)
    f = hilbert.min_norm(L, lambda p: cos(p + phase), tol=0.9 * np.sqrt(pi))
    assert_allclose(f.values, cos(H.nodes + phase), atol=1e-13)


@pytest.mark.parametrize("name", ["shaw", "gravity"])
def test_noise_near_rounding(name):
    problem = Problem(name)
    d, tol = problem.data(1e-11)
    f = hilbert.min_norm(problem.L, d, tol=tol)
    assert (f.n_terms, f.stop_reason) == (problem.truncated(d, tol)[1], "tolerance")
    assert f.residual_norm <= tol
