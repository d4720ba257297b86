"""Spaces and integral operators, against integrals known in closed form."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import poafd
from poafd import hilbert

H = hilbert.L2(0.0, 1.0, nodes=30)
POINTS = np.array([0.0, 0.123, 0.5, 0.987, 1.0])


def wave(p, x):
    return np.exp(1j * p * x) + p * x**2


def gaussian(x, y):
    return np.exp(-((x - y) ** 2))


@pytest.mark.parametrize("n", [1, 2, 3, 4, 7, 20, 61])
def test_gauss_legendre_rule_is_numpys(n):
    nodes, weights = np.polynomial.legendre.leggauss(n)
    space = hilbert.L2(-3.0, 5.0, nodes=n)
    assert_allclose(space.nodes, 1 + 4 * nodes, atol=1e-14)
    assert_allclose(space.weights, 4 * weights, atol=1e-13)


def test_large_rule_integrates_a_fast_oscillation():
    space = hilbert.L2(0.0, 1.0, nodes=1001)
    assert space.inner(lambda x: np.cos(2000 * x), lambda x: 1) == pytest.approx(
        np.sin(2000) / 2000, abs=1e-13
    )


def test_inner_product_is_linear_in_its_first_argument():
    assert H.inner(lambda x: 1j * x, lambda x: x) == pytest.approx(1j / 3, abs=1e-15)


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_norm_is_that_of_the_space_at_any_scale(scale):
    assert H.norm(scale * H.nodes) / scale == pytest.approx(3**-0.5, rel=1e-14)


def test_own_nodes_on_a_contour():
    z = np.exp(2j * np.pi * np.arange(16) / 16)
    circle = hilbert.L2(nodes=z, weights=np.full(16, 1 / 16))
    assert circle.norm(lambda z: 3 + 4 * z) == pytest.approx(5, rel=1e-14)


def test_operator_conjugates_its_kernel_and_evaluates_anywhere():
    L = hilbert.IntegralOperator(lambda p, x: np.exp(1j * p * x), domain=H)
    p = np.array([[0.3, 2.0], [-1.0, 7.0]])
    assert_allclose(L(lambda x: 1)(p), (np.exp(-1j * p) - 1) / (-1j * p), rtol=1e-13)
    assert_allclose(L.adjoint(lambda p: 1)(p), (np.exp(1j * p) - 1) / (1j * p), rtol=1e-13)
    assert np.ndim(L(np.exp)(0.5)) == 0
    assert L(np.exp)([]).shape == (0,)


@pytest.mark.parametrize("domain", [H, hilbert.RKHS(gaussian, on=H)], ids=["L2", "RKHS"])
def test_adjoint_satisfies_its_definition_between_different_spaces(domain):
    codomain = hilbert.L2(-2.0, 3.0, nodes=41)
    L = hilbert.IntegralOperator(wave, domain=domain, codomain=codomain)

    def f(x):
        return (1 + 2j) * gaussian(x, 0.3)

    assert domain.inner(f, L.adjoint(np.cos)) == pytest.approx(codomain.inner(L(f), np.cos), 1e-9)


def test_reproducing_kernel_is_the_inner_product_of_two_sections():
    L = hilbert.IntegralOperator(lambda p, x: np.exp(1j * p * x), domain=H)
    p, q = POINTS[:, None], np.array([2.0, -3.0])
    assert_allclose(L.reproducing_kernel(p, q), np.expm1(1j * (p - q)) / (1j * (p - q)), 1e-13)


def test_rkhs_norm_of_a_kernel_section_is_the_root_of_its_diagonal():
    space = hilbert.RKHS(lambda x, y: 4 * gaussian(x, y), on=H)
    assert space.norm(lambda x: 4 * gaussian(x, 0.377)) == pytest.approx(2, rel=1e-8)


def test_function_outside_an_rkhs_gets_a_warning():
    with pytest.warns(poafd.AccuracyWarning, match="not in this RKHS"):
        hilbert.RKHS(lambda x, y: 1 + x * y, on=H).norm(np.exp)


def test_kernel_too_narrow_for_the_nodes_gets_a_warning():
    with pytest.warns(poafd.AccuracyWarning, match="30 nodes of the domain do not resolve"):
        hilbert.IntegralOperator(lambda p, x: gaussian(100 * p, 100 * x), domain=H)


def test_objects_are_immutable_also_after_pickling():
    L = pickle.loads(pickle.dumps(hilbert.IntegralOperator(wave, domain=H)))
    assert repr(L.domain) == "L2(0.0, 1.0, nodes=30)"
    assert repr(L).startswith("IntegralOperator(wave, domain=L2(")
    with pytest.raises(AttributeError, match="immutable"):
        L.h = gaussian
    with pytest.raises(ValueError, match="read-only"):
        L.domain.nodes[0] = 0


def test_arrays_of_the_caller_stay_theirs():
    nodes, weights = np.array([0.0, 1.0]), np.array([0.5, 0.5])
    space = hilbert.L2(nodes=nodes, weights=weights)
    nodes[1] = weights[1] = 9.0

    def overwriting(x):
        x *= 2
        return x

    assert space.norm(overwriting) == pytest.approx(np.sqrt(2))
    assert_allclose(space.nodes, [0, 1])
