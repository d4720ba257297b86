"""`hilbert.min_norm`, against closed forms, exact arithmetic and LAPACK."""

import pickle
import warnings

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import erf, eval_legendre

import poafd
from poafd import hilbert

every_method = pytest.mark.parametrize("method", ["two-step", "one-step", "kernel"])
H = hilbert.L2(0.0, 1.0, nodes=60)
X = np.linspace(0.0, 1.0, 37)


def legendre(k, x, a=0.0, b=1.0):
    """The orthonormal polynomial of degree k on [a, b]."""
    return eval_legendre(k, (2 * x - a - b) / (b - a)) * np.sqrt((2 * k + 1) / (b - a))


def blur(width):
    return lambda p, x: np.exp(-0.5 * ((p - x) / width) ** 2)


def two_bumps(x):
    return np.exp(-(((x - 0.3) / 0.1) ** 2)) + 0.6 * np.exp(-(((x - 0.7) / 0.12) ** 2))


def product(p, x):
    return p * x


def noisy(L, signal, seed):
    """Return data with 1% noise, and the norm of that noise."""
    exact = L(signal)
    noise = np.random.default_rng(seed).standard_normal(len(exact.values))
    return exact.values + noise * 0.01 * exact.norm / L.codomain.norm(noise), 0.01 * exact.norm


def assert_eight_digits(f, x, values, norm, residual):
    assert_allclose(f(x), values, rtol=0, atol=1e-8 * np.abs(values).max())
    assert f.norm == pytest.approx(norm, rel=1e-8)
    assert f.residual_norm == pytest.approx(residual, rel=1e-8, abs=1e-12)


@every_method
@pytest.mark.parametrize("outside", [0.0, 0.7])
@pytest.mark.parametrize("unit", [1.0, 0.6 + 0.8j], ids=["real", "complex"])
@pytest.mark.parametrize(
    ("singular", "sizes"),
    [
        ([2.0], (5, 9)),
        ([3, 1, 0.2], (200, 31)),
        ([1, 0.3, 1e-3], (170, 165)),
        ([1, 0.1, 1e-2, 1e-3, 1e-4, 1e-4], (41, 150)),
    ],
)
def test_finite_rank_kernel_with_a_known_singular_system(method, outside, unit, singular, sizes):
    domain, codomain = hilbert.L2(-1, 2, nodes=sizes[0]), hilbert.L2(3, 8, nodes=sizes[1])
    terms = [(k, s * unit ** (k + 1), np.cos(k + 1.0)) for k, s in enumerate(singular)]

    def h(p, x):
        return sum(s * legendre(k, p, 3, 8) * legendre(k + 1, x, -1, 2) for k, s, _ in terms)

    def d(p):
        inside = sum(c * legendre(k, p, 3, 8) for k, _, c in terms)
        return inside + outside * legendre(len(terms), p, 3, 8)

    L = hilbert.IntegralOperator(h, domain=domain, codomain=codomain)
    f = hilbert.min_norm(L, d, method=method)
    x = 3 * X - 1
    values = sum(c / np.conj(s) * legendre(k + 1, x, -1, 2) for k, s, c in terms)
    size = np.linalg.norm([c / s for _, s, c in terms])
    assert_allclose(f(x), values, rtol=0, atol=1e-8 * size)
    assert f.norm == pytest.approx(size, rel=1e-8)
    assert f.residual_norm == pytest.approx(outside, rel=1e-8, abs=1e-14 * size)
    assert_allclose(f.coef @ h(f.parameters[:, None], x), values, rtol=0, atol=1e-8 * size)
    assert (f.n_terms, f.stop_reason, f.method) == (len(terms), "converged", method)


@every_method
@pytest.mark.parametrize("nodes", [12, 200])
@pytest.mark.parametrize("rank", [2, 3, 4, 5])
def test_monomial_kernel_against_the_exact_inverse_of_hilberts_matrix(method, rank, nodes):
    with mpmath.workdps(50):
        gram = mpmath.hilbert(rank)
        moments = mpmath.matrix([mpmath.mpf(1) / (k + 8) for k in range(rank)])  # of d = p⁷
        projection = mpmath.lu_solve(gram, moments)
        coef = mpmath.lu_solve(gram, projection)
        norm = float(mpmath.sqrt((coef.T * projection)[0]))
        residual = float(mpmath.sqrt(mpmath.mpf(1) / 15 - (projection.T * moments)[0]))
        values = np.array(
            [float(sum(c * mpmath.mpf(x) ** k for k, c in enumerate(coef))) for x in X]
        )
    L = hilbert.IntegralOperator(
        lambda p, x: sum((p * x) ** k for k in range(rank)), domain=hilbert.L2(0, 1, nodes=nodes)
    )
    f = hilbert.min_norm(L, lambda p: p**7, method=method)
    assert_eight_digits(f, X, values, norm, residual)


@every_method
@pytest.mark.parametrize("options", [{}, {"max_terms": 2}, {"max_terms": 10**30}, {"tol": 1e-11}])
def test_one_column_that_uses_up_d_does_not_hide_the_rank(method, options):
    L = hilbert.IntegralOperator(lambda p, x: 1 + legendre(1, p) * legendre(1, x), domain=H)
    slope = legendre(1, H.nodes[7])
    f = hilbert.min_norm(L, 1 + slope * legendre(1, H.nodes), method=method, **options)
    assert_eight_digits(f, X, 1 + slope * legendre(1, X), np.hypot(1, slope), 0.0)


@every_method
@pytest.mark.parametrize("options", [{}, {"max_terms": 5}, {"tol": 1e-3}])
def test_column_of_pure_rounding_noise_is_not_a_direction(method, options):
    # Both terms vanish at the middle node, where what is left of h is noise of full rank.
    space = hilbert.L2(0.0, 2 * np.pi, nodes=41)
    L = hilbert.IntegralOperator(lambda p, x: np.sin(p + x) - np.sin(p - x), domain=space)
    f = hilbert.min_norm(L, lambda p: np.cos(p) + np.sin(3 * p), method=method, **options)
    assert_eight_digits(f, X, np.sin(X) / (2 * np.pi), 0.5 / np.sqrt(np.pi), np.sqrt(np.pi))


@every_method
@pytest.mark.parametrize(("gain", "size"), [(1e200, 1e200), (1e-200, 1.0), (1e-100, 1e-250)])
def test_extreme_scales(method, gain, size):
    L = hilbert.IntegralOperator(lambda p, x: gain * p * x, domain=H)
    f = hilbert.min_norm(L, lambda p: size, method=method)
    assert_allclose(f(X) / (size / gain), 4.5 * X, rtol=1e-12)
    assert f.residual_norm / size == pytest.approx(0.5, rel=1e-12)


@every_method
@pytest.mark.parametrize(
    ("h", "d", "options", "reason", "residual"),
    [
        (product, lambda p: 0, {}, "converged", 0.0),
        (lambda p, x: 0, lambda p: 2, {}, "converged", 2.0),
        (product, lambda p: 2, {"max_terms": 0}, "max_terms", 2.0),
        (product, lambda p: 2, {"tol": 3}, "tolerance", 2.0),
        (product, lambda p: 3 * p - 2, {}, "converged", 1.0),
        (product, lambda p: 3 * p - 2, {"max_terms": 1}, "converged", 1.0),
    ],
)
def test_cases_whose_answer_is_zero(method, h, d, options, reason, residual):
    f = hilbert.min_norm(hilbert.IntegralOperator(h, domain=H), d, method=method, **options)
    assert_allclose(f(X), 0, atol=1e-14)
    assert f.residual_norm == pytest.approx(residual, rel=1e-14)
    assert f.stop_reason == reason or f.n_terms == options.get("max_terms")


@every_method
def test_own_nodes_in_two_dimensions_with_a_weightless_node(method):
    line = hilbert.L2(0.0, 1.0, nodes=4)
    nodes = np.r_[[(x, y) for x in line.nodes for y in line.nodes], [(0.5, 0.5)]]
    square = hilbert.L2(nodes=nodes, weights=np.r_[np.outer(line.weights, line.weights).flat, 0])
    L = hilbert.IntegralOperator(lambda p, x: p * x[..., 0] * x[..., 1], domain=square, codomain=H)
    f = hilbert.min_norm(L, lambda p: p, method=method)
    assert_eight_digits(f, [[0.2, 0.9], [1, 1]], np.array([1.62, 9.0]), 3.0, 0.0)
    assert f.values[-1] == pytest.approx(2.25)


@every_method
def test_kernel_in_single_precision_keeps_its_rank(method):
    L = hilbert.IntegralOperator(lambda p, x: (p * x).astype(np.float32), domain=H)
    assert_allclose(hilbert.min_norm(L, lambda p: 1, method=method)(X), 4.5 * X, atol=1e-5)


def test_kernel_in_half_precision_keeps_its_rank():
    L = hilbert.IntegralOperator(lambda p, x: (p * x).astype(np.half), domain=H)
    assert hilbert.min_norm(L, lambda p: 1).n_terms == 1


@pytest.mark.parametrize("unit", [1.0, 1j], ids=["real", "complex"])
def test_samples_may_be_numbers_of_mpmath(unit):
    d = [mpmath.mpc(unit * p) for p in H.nodes]
    f = hilbert.min_norm(hilbert.IntegralOperator(product, domain=H), d)
    assert_allclose(f(X), 3 * unit * X, atol=1e-13)
    assert np.iscomplexobj(f.values) == (unit == 1j)


@every_method
@pytest.mark.parametrize("unit", [1.0, 1j], ids=["real", "complex"])
@pytest.mark.parametrize("name", ["gaussian", "brownian", "polynomial"])
def test_rkhs_domain_gives_the_explicit_formula(method, unit, name):
    """f(p) = ⟨L*d, L*L K_p⟩ in the space with kernel k(p, q) = ⟨L*L K_q, L*L K_p⟩."""
    base = {
        "gaussian": lambda x, y: np.exp(-8 * (x - y) ** 2),
        "brownian": lambda x, y: 1 + np.minimum(x, y),
        "polynomial": lambda x, y: (1 + x * y) ** 4,
    }[name]

    def K(x, y):
        return base(x, y) * (np.exp(2j * (x - y)) if unit == 1j else 1)

    def h(p, x):
        return 1 + unit * p * np.sin(3 * x) + p**2 * np.cos(5 * x)

    x, w = H.nodes, H.weights
    table = h(x[:, None], x)

    def adjoint(g):  # as coefficients on the K(·, xⱼ)
        return w[:, None] * (table.T @ (w[:, None] * g))

    def normal(p):  # L*L K_p
        return adjoint(table.conj() @ (w[:, None] * K(x[:, None], p)))

    # Three points determine a member of the three-dimensional space of k, and so its inner product.
    t = np.array([0.1, 0.5, 0.9])
    k = normal(t).conj().T @ K(x[:, None], x) @ normal(t)
    left, right = K(t[:, None], x) @ adjoint(np.exp(x)[:, None]), K(t[:, None], x) @ normal(X)
    expected = (right.conj().T @ np.linalg.solve(k, left))[:, 0]
    allowed = max(1e-8, 10 * np.linalg.cond(k) * np.finfo(float).eps)

    L = hilbert.IntegralOperator(h, domain=hilbert.RKHS(K, on=H), codomain=H)
    f = hilbert.min_norm(L, np.exp, method=method)
    assert_allclose(f(X), expected, rtol=0, atol=allowed * np.abs(expected).max())
    assert f.residual_norm == pytest.approx(H.norm(table.conj() @ (w * f(x)) - np.exp(x)), 1e-8)


@every_method
def test_rkhs_norm_is_reported(method):
    # Among lines a + bx with norm² a² + b², the least with mean 1 is (4 + 2x) / 5.
    lines = hilbert.RKHS(lambda x, y: 1 + x * y, on=H)
    L = hilbert.IntegralOperator(lambda p, x: 1, domain=lines)
    f = hilbert.min_norm(L, lambda p: 1, method=method)
    assert_eight_digits(f, X, (4 + 2 * X) / 5, np.sqrt(0.8), 0.0)


@every_method
@pytest.mark.parametrize(("width", "nodes"), [(0.03, 150), (0.05, 100), (0.07, 200)])
def test_deconvolution_needs_the_stop_at_the_noise_level(method, width, nodes):
    space = hilbert.L2(0.0, 1.0, nodes=nodes)
    L = hilbert.IntegralOperator(blur(width), domain=space)
    for seed in range(5):
        d, noise = noisy(L, two_bumps, seed)
        f = hilbert.min_norm(L, d, method=method, tol=noise)
        assert np.linalg.norm(f(X) - two_bumps(X)) < 0.1 * np.linalg.norm(two_bumps(X))
        assert f.stop_reason == "tolerance"
        assert f.residual_norm <= noise
        assert f.residual_norm == pytest.approx(space.norm(L(f).values - d), rel=1e-8)
    for options in ({}, {"tol": noise / 10}):
        with pytest.warns(poafd.AccuracyWarning, match="blows up.*existence criterion"):
            f = hilbert.min_norm(L, d, method=method, **options)
        assert f.norm > 1000 * space.norm(two_bumps)
        assert f.residual_norm < noise


def forward_selection(matrix, y, count):
    chosen = []

    def residual(j):
        columns = matrix[:, [*chosen, j]]
        return np.linalg.norm(y - columns @ np.linalg.lstsq(columns, y, rcond=None)[0])

    for _ in range(count):
        chosen.append(min(set(range(matrix.shape[1])) - set(chosen), key=residual))
    return chosen


@pytest.mark.parametrize(("count", "nodes"), [(1, 60), (3, 60), (5, 60), (5, 160)])
def test_truncated_routes_are_the_papers_by_brute_force(count, nodes):
    H = hilbert.L2(0.0, 1.0, nodes=nodes)
    L = hilbert.IntegralOperator(blur(0.08), domain=H)
    d, root = noisy(L, two_bumps, 0)[0], np.sqrt(H.weights)
    B, y = root[:, None] * blur(0.08)(H.nodes[:, None], H.nodes) * root, root * d

    U = np.linalg.qr(B[:, forward_selection(B, y, count)])[0]
    two_step = np.linalg.pinv(U.T @ B) @ U.T @ y
    rows = B[forward_selection(B @ B.T, y, count)].T
    one_step = rows @ np.linalg.lstsq(B @ rows, y, rcond=None)[0]
    rows = B[forward_selection(B.T, two_step, count)].T
    kernel = rows @ np.linalg.lstsq(rows, two_step, rcond=None)[0]

    for method, expected in {"two-step": two_step, "one-step": one_step, "kernel": kernel}.items():
        f = hilbert.min_norm(L, d, method=method, max_terms=count)
        assert_allclose(f(H.nodes), expected / root, atol=1e-8)
        assert (f.n_terms, f.stop_reason) == (count, "max_terms")


@every_method
@pytest.mark.parametrize("nodes", [54, 60, 64])
def test_exact_data_of_a_smoothing_kernel_are_solved_to_rounding_between_the_nodes(method, nodes):
    def d(p):  # the blur of f = 1
        return np.sqrt(np.pi / 2) * 0.2 * (erf((1 - p) / 0.08**0.5) + erf(p / 0.08**0.5))

    L = hilbert.IntegralOperator(blur(0.2), domain=hilbert.L2(0.0, 1.0, nodes=nodes))
    f = hilbert.min_norm(L, d, method=method)
    finer = hilbert.L2(0.0, 1.0, nodes=97)
    image = hilbert.IntegralOperator(blur(0.2), domain=finer)(f)
    assert finer.norm(image.values - d(finer.nodes)) < 1e-12
    assert_allclose(f(X), 1, atol=1e-3)  # epsilon over the rank cutoff


@every_method
@pytest.mark.parametrize(("rank", "nodes"), [(55, 170), (70, 170), (70, 330)])
def test_rank_is_found_on_either_side_of_the_size_of_a_sketch(method, rank, nodes):
    def cosines(x):  # orthonormal under the midpoint rule
        return np.sqrt(2) * np.cos(np.pi * np.arange(1, rank + 1) * x[..., None])

    space = hilbert.L2(nodes=(np.arange(nodes) + 0.5) / nodes, weights=np.full(nodes, 1 / nodes))
    singular, c = np.geomspace(1, 1e-3, rank), np.random.default_rng(1).standard_normal(rank)
    L = hilbert.IntegralOperator(
        lambda p, x: (cosines(p[:, 0]) * singular) @ cosines(x[0]).T, domain=space
    )
    f = hilbert.min_norm(L, lambda p: 0.5 + cosines(p) @ (singular * c), method=method)
    assert_eight_digits(f, X, cosines(X) @ c, np.linalg.norm(c), 0.5)
    assert f.n_terms == rank


ILL_POSED = {
    "gaussian": blur(0.1),
    "exponential": lambda p, x: np.exp(p * x),
    "green": lambda p, x: np.minimum(p, x) - p * x,
    "volterra": lambda p, x: 1.0 * (x <= p),
}


@every_method
@pytest.mark.parametrize("name", ILL_POSED)
def test_warning_tells_data_without_a_solution_from_data_with_a_rough_one(method, name):
    L = hilbert.IntegralOperator(ILL_POSED[name], domain=H)
    for d in (lambda p: p > 0.4, lambda p: ILL_POSED[name](p, 0.37)):  # a jump; a point source
        with pytest.warns(poafd.AccuracyWarning, match="existence criterion"):
            hilbert.min_norm(L, d, method=method)
    step = H.nodes > 0.4
    assert hilbert.min_norm(L, L(step), method=method).norm == pytest.approx(H.norm(step), 0.05)


@every_method
def test_own_nodes_give_a_function_with_the_reported_residual(method):
    space = hilbert.L2(0.0, 1.0, nodes=(np.arange(80) + 0.5) / 80, weights=np.full(80, 1 / 80))
    L = hilbert.IntegralOperator(blur(0.1), domain=space)
    f = hilbert.min_norm(L, L(np.cos), method=method)
    assert space.norm(L(f).values - L(np.cos).values) < 1e-12
    assert_allclose(f(X[1:-1]), np.cos(X[1:-1]), atol=1e-3)


def test_result_is_immutable_and_survives_pickling():
    f = hilbert.min_norm(hilbert.IntegralOperator(product, domain=H), H.nodes)
    copy = pickle.loads(pickle.dumps(f))
    assert_allclose(copy(X), 3 * X, atol=1e-13)
    assert "method='two-step', n_terms=1, norm=1.73205" in repr(copy)
    with pytest.raises(AttributeError, match="immutable"):
        copy.norm = 0.0
    with pytest.raises(ValueError, match="read-only"):
        copy.values[0] = 0.0


@pytest.mark.slow
@pytest.mark.parametrize("method", ["two-step", "one-step", "kernel"])
@pytest.mark.parametrize("h", [lambda p, x: np.exp(20j * p * x), lambda p, x: np.cos(30 * p * x)])
def test_crowded_nodes_do_not_cut_the_range_short(h, method):
    domain = hilbert.L2(0, 1, nodes=400)
    for nodes in range(170, 400, 10):
        codomain = hilbert.L2(0, 1, nodes=nodes)
        root = np.sqrt(codomain.weights)
        table = np.conj(h(codomain.nodes[:, None], domain.nodes)) * np.sqrt(domain.weights)
        U, values, _ = np.linalg.svd(root[:, None] * table, full_matrices=False)
        weakest = U[:, np.count_nonzero(values > 1e-10 * values[0]) - 1]
        L = hilbert.IntegralOperator(h, domain=domain, codomain=codomain)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", poafd.AccuracyWarning)
            assert hilbert.min_norm(L, weakest / root, method=method).residual_norm < 0.01


@pytest.mark.parametrize("decay", [700, 1000])
@every_method
def test_a_kernel_that_fades_to_underflow(decay, method):
    H = hilbert.L2(0, 1, nodes=40)
    L = hilbert.IntegralOperator(lambda p, x: np.exp(-decay * p) * np.cos(5 * p * x), domain=H)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", poafd.AccuracyWarning)
        f = hilbert.min_norm(L, np.ones(40), method=method)
        exact = hilbert.min_norm(L, L(np.ones(40)).values, method=method)
    assert f.residual_norm < 1 and np.isfinite(f.norm)
    # The constant is the limit of the kernels at p = 0, so it lies in the row space.
    assert_allclose(exact.values, 1, atol=1e-4)
