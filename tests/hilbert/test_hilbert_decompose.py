"""`hilbert.decompose`, against closed forms and brute force."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import poafd
from poafd import hilbert

every_rule = pytest.mark.parametrize("rule", ["poafd", "omp", "mp"])
SZEGO = hilbert.Szego()
H = hilbert.L2(0.0, 1.0, nodes=80)


def circle(n):
    return np.exp(2j * np.pi * np.arange(n) / n)


def kernel(a, z):
    return 1 / (1 - np.conj(a) * z)


def rational(z):
    return kernel(0.7, z) - 0.8j * kernel(-0.2 + 0.6j, z) ** 2 + 0.5 * np.exp(z)


def bump(q, x):
    return np.exp(-(((x - q[..., 0]) / q[..., 1]) ** 2))


def takenaka_malmquist(parameters, z):
    blaschke, system = np.ones_like(z), []
    for a in parameters:
        system.append(np.sqrt(1 - abs(a) ** 2) * kernel(a, z) * blaschke)
        blaschke = blaschke * (z - a) * kernel(a, z)
    return np.column_stack(system)


def assert_energies_add_up(parts, energy):
    spent = np.r_[0, np.cumsum(np.abs(parts.projections) ** 2)]
    assert_allclose(spent + parts.residual_norms**2, energy, rtol=1e-10)


@every_rule
@pytest.mark.parametrize("radius", [0.0, 0.013, 0.5, 0.9, 0.99])
def test_single_kernel_off_the_grid_is_recovered(rule, radius):
    a = radius * np.exp(1j * (1 + 100 * radius))
    for f in (lambda z: (2 - 1j) * kernel(a, z), (2 - 1j) * kernel(a, circle(3001))):
        parts = hilbert.decompose(f, SZEGO, max_terms=3, rule=rule)
        assert_allclose(parts.parameters, [a], atol=1e-10)
        assert_allclose(parts.coef, [2 - 1j], rtol=1e-8)
        assert parts.residual_norms[0] == pytest.approx(np.sqrt(5 / (1 - radius**2)), rel=1e-10)
        assert parts(0.3j) == pytest.approx((2 - 1j) * kernel(a, 0.3j), rel=1e-8)
        assert parts.stop_reason == "converged"


@pytest.mark.parametrize("n", [2, 7, 64, 256, 1024])
def test_too_few_samples_for_the_parameter_get_a_warning(n):
    with pytest.warns(poafd.AccuracyWarning, match=f"{n} samples of the circle are too few"):
        hilbert.decompose(kernel(0.99j, circle(n)), SZEGO, max_terms=1)
    with pytest.warns(poafd.AccuracyWarning, match="too few"):
        hilbert.decompose(lambda z: kernel(0.99j, z), hilbert.Szego(samples=n), max_terms=1)


def test_callable_that_looks_constant_on_the_first_samples_is_sampled_again():
    parts = hilbert.decompose(lambda z: 1 + 0.5 * z**512, SZEGO, max_terms=1)
    assert_allclose(parts.residual_norms, [np.sqrt(1.25), 0.5], rtol=1e-10)
    with pytest.warns(poafd.AccuracyWarning, match="too few for f"):
        hilbert.decompose(lambda z: 1 + 0.5 * z**512, hilbert.Szego(samples=512), max_terms=1)


@pytest.mark.parametrize("rule", ["poafd", "omp"])
@pytest.mark.parametrize("include", [None, [0.5j, -0.3, 0.5j, 0.5j], [0, 0, 0], [0.4, 0.4 + 1e-9]])
def test_orthonormal_system_is_takenaka_malmquist(rule, include):
    parts = hilbert.decompose(rational, SZEGO, max_terms=7, rule=rule, include=include)
    assert_allclose(parts.parameters[: len(include or [])], include or [])
    z = circle(4099)
    expected, ours = takenaka_malmquist(parts.parameters, z), parts.basis(z)
    phases = np.mean(ours * expected.conj(), axis=0)
    assert_allclose(np.abs(phases), 1, atol=1e-10)
    assert_allclose(ours, expected * phases, atol=1e-9)
    assert_allclose(parts.projections, rational(z) @ ours.conj() / len(z), atol=1e-10)
    assert_allclose(parts(z), ours @ parts.projections, atol=1e-9)
    assert_energies_add_up(parts, np.mean(np.abs(rational(z)) ** 2))


def test_pursuit_chooses_a_parameter_twice_by_itself():
    # The remainder after a₁ is a multiple of the next function, so the search must return to a₁.
    a = 0.3 - 0.4j

    def f(z):
        return 2 * kernel(a, z) + 3 * z * kernel(a, z) ** 2

    parts = hilbert.decompose(f, SZEGO, max_terms=5, include=[a])
    assert parts.parameters.tolist() == [a, a]
    assert_allclose(parts.coef, [2, 3], rtol=1e-12)
    assert parts.residual_norm < 1e-13


@every_rule
def test_each_step_is_at_least_as_good_as_a_fine_grid(rule):
    z = circle(600)
    grid = (np.linspace(0.01, 0.95, 30)[:, None] * circle(61)).ravel()
    atoms = kernel(grid, z[:, None]) * np.sqrt((1 - np.abs(grid) ** 2) / len(z))
    parts = hilbert.decompose(rational(z), SZEGO, max_terms=4, rule=rule)
    residual, basis = rational(z) / np.sqrt(len(z)), np.zeros((len(z), 0))
    for a, residual_norm in zip(parts.parameters, parts.residual_norms[1:], strict=True):
        ours = kernel(a, z) / np.linalg.norm(kernel(a, z))
        candidates = np.column_stack([ours, atoms])
        rest = candidates - basis @ (basis.conj().T @ candidates)
        scores = np.abs(residual.conj() @ candidates)
        assert np.argmax(scores / np.linalg.norm(rest, axis=0) if rule == "poafd" else scores) == 0
        unit = rest[:, 0] / np.linalg.norm(rest[:, 0])
        residual = residual - unit * np.vdot(unit, residual)
        basis = basis if rule == "mp" else np.column_stack([basis, unit])
        assert residual_norm == pytest.approx(np.linalg.norm(residual), rel=1e-9)
    assert_energies_add_up(parts, np.mean(np.abs(rational(z)) ** 2))


def test_negative_frequencies_stay_in_the_residual():
    parts = hilbert.decompose(lambda z: kernel(0.5, z) + 3 / z**2, SZEGO, max_terms=4)
    assert_allclose(parts.parameters, [0.5], atol=1e-10)
    assert parts.residual_norm == pytest.approx(3, rel=1e-12)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_scales(scale):
    parts = hilbert.decompose(lambda z: scale * kernel(0.6, z), SZEGO, max_terms=2)
    assert_allclose(parts.parameters, [0.6], atol=1e-10)
    assert parts.residual_norms[0] / scale == pytest.approx(1.25)


@pytest.mark.parametrize(
    ("f", "options", "reason"),
    [(lambda z: 0, {}, "converged"), (np.exp, {"max_terms": 0}, "max_terms")]
    + [(np.exp, {"rtol": 1}, "tolerance")],
)
def test_no_terms(f, options, reason):
    parts = hilbert.decompose(f, SZEGO, **options)
    assert (parts.stop_reason, parts.coef.size, parts(0.5)) == (reason, 0, 0)
    assert parts.basis([0.1, 0.2]).shape == (2, 0)


def test_tolerance_stops_at_the_first_term_that_meets_it():
    parts = hilbert.decompose(rational, SZEGO, tol=0.05)
    assert parts.residual_norms[-2] > 0.05 >= parts.residual_norm
    assert parts.stop_reason == "tolerance"


def test_run_without_an_end_gives_up_with_a_warning():
    bumps = hilbert.Dictionary(lambda q, x: np.exp(-((x - q) ** 2)), [0.0, 1.0], space=H)
    with pytest.warns(poafd.AccuracyWarning, match="stopped at 100 terms"):
        hilbert.decompose(lambda x: x, bumps, rule="mp")


OWN = {
    "decay": (lambda q, x: np.exp(-q * x), np.geomspace(0.1, 100, 12), 17.345),
    "at the edge": (lambda q, x: np.exp(-q * x), np.linspace(1, 9, 5), 9.0),
    "near the edge": (lambda q, x: np.exp(-q * x), np.linspace(1, 9, 5), 8.9),
    "wave": (lambda q, x: np.exp(1j * q * x), np.linspace(-60, 60, 61), 37.123),
    "kink": (lambda q, x: np.exp(-8 * np.abs(x - q)), np.linspace(0, 1, 11), 0.777),
    "complex": (
        lambda q, x: np.exp(q * x),
        np.add.outer(range(-4, 5), [-6j, 0, 6j]).ravel(),
        1 + 2.3j,
    ),
    "two parameters": (
        bump,
        [(c, w) for c in np.linspace(0, 1, 11) for w in (0.05, 0.1, 0.3)],
        np.array([0.4321, 0.0777]),
    ),
}


@every_rule
@pytest.mark.parametrize("name", OWN)
def test_own_dictionary_recovers_an_atom_off_its_grid(rule, name):
    atom, grid, q = OWN[name]
    dictionary = hilbert.Dictionary(atom, grid, space=H)
    parts = hilbert.decompose(lambda x: 3 * atom(q, x), dictionary, max_terms=1, rule=rule)
    assert_allclose(parts.parameters, [q], rtol=1e-8)
    assert parts(0.4321) == pytest.approx(3 * atom(q, 0.4321), rel=1e-6)


def test_bounds_widen_and_limit_the_search():
    def found(**bounds):
        decays = hilbert.Dictionary(lambda q, x: np.exp(-q * x), [1, 2, 3], space=H, **bounds)
        return hilbert.decompose(lambda x: np.exp(-5 * x), decays, max_terms=1).parameters[0]

    assert [found(), found(bounds=(0, 4)), found(bounds=(0, 9))] == pytest.approx([3, 4, 5])


@pytest.mark.parametrize("name", ["wave", "decay", "two parameters"])
def test_own_dictionary_goes_on_past_a_nearly_repeated_parameter(name):
    # For the waves, the second step wants the derivative of the first atom.
    atom, grid, _ = OWN[name]
    f = (lambda x: np.exp(-3 * x) * (1 + x)) if name == "decay" else np.exp
    parts = hilbert.decompose(f, hilbert.Dictionary(atom, grid, space=H), max_terms=16, rtol=5e-3)
    assert parts.stop_reason == "tolerance"
    assert H.norm(parts(H.nodes) - f(H.nodes)) == pytest.approx(parts.residual_norm, abs=1e-8)
    basis = parts.basis(H.nodes)
    assert_allclose(basis.conj().T @ (H.weights[:, None] * basis), np.eye(len(basis.T)), atol=1e-6)


def test_result_is_immutable_and_survives_pickling():
    parts = hilbert.decompose(lambda z: kernel(0.5, z), SZEGO, max_terms=1)
    copy = pickle.loads(pickle.dumps(parts))
    assert copy(1.0) == pytest.approx(2)
    assert repr(copy).startswith("Decomposition(Szego(), rule='poafd', n_terms=1")
    with pytest.raises(ValueError, match="read-only"):
        copy.parameters[0] = 0
