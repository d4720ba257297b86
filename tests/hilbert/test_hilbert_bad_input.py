"""Every mistake gets an error that says what and where."""

import math

import numpy as np
import pytest

from poafd import hilbert
from poafd.hilbert import L2, RKHS, Dictionary, IntegralOperator, Szego, decompose, min_norm

H = L2(nodes=[0.0, 0.25, 0.5, 1.0], weights=[0.25] * 4)
L = IntegralOperator(np.multiply, domain=H)
DECAYS = Dictionary(lambda q, x: np.exp(-q * x), [0.0, 1.0, 2.0], space=H)


def holed(p, x):
    return np.where((p == 0.25) & (x == 0.5), np.nan, p + x)


def operator(h):
    return IntegralOperator(h, domain=H)


VALUE_ERRORS = {
    r"the kernel h \(holed\) returned NaN at p = 0.25, x = 0.5": lambda: operator(holed),
    "h returned infinity at p = 0, x = 0;": lambda: operator(lambda p, x: 1 / (p - x)),
    r"h returned shape \(3,\), not \(4, 4\).*p = 0, x = 0": lambda: operator(lambda p, x: [1] * 3),
    r"h returned shape \(4,\)": lambda: operator(lambda p, x: (p * x).sum(axis=1)),
    r"h returned shape \(\)": lambda: operator(lambda p, x: np.sum(p * x)),
    "h failed on arrays.*vectorize": lambda: operator(lambda p, x: p if p < x else x),
    "RKHS kernel.*NaN at x = 0.25, y = 0.5": lambda: RKHS(holed, on=H),
    "not Hermitian: at x = 0, y = 1": lambda: RKHS(np.subtract, on=H),
    "not positive semidefinite": lambda: RKHS(np.maximum, on=H),
    "is zero at all": lambda: RKHS(lambda x, y: 0, on=H),
    r"d \(log\) returned infinity at p = 0": lambda: min_norm(L, np.log),
    "d has NaN at sample 2, p = 0.5": lambda: min_norm(L, [1, 2, np.nan, 4]),
    "d has NaN at sample 1": lambda: min_norm(L, np.ma.masked_equal([1, 2, 3, 4], 2)),
    "d returned NaN at p = 0;": lambda: min_norm(L, lambda p: np.ma.masked),
    "d has NaN at sample 2": lambda: min_norm(L, [1.0, 2.0, np.ma.masked, 4.0]),
    "d has NaN at sample 3": lambda: min_norm(L, np.ma.masked_equal(np.half([1, 2, 3, 4]), 4)),
    r"d must be a callable or its samples.*\(4,\); got shape \(3,\)": lambda: min_norm(L, [1] * 3),
    r"d returned shape \(4, 2\)": lambda: min_norm(L, lambda p: np.c_[p, p]),
    "method must be one of": lambda: min_norm(L, np.exp, method="auto"),
    "tol is a norm": lambda: min_norm(L, np.exp, tol=-1),
    "tol must be finite": lambda: min_norm(L, np.exp, tol=np.nan),
    "max_terms must be an integer of at least 0": lambda: min_norm(L, np.exp, max_terms=-1),
    "too large for double": lambda: min_norm(operator(lambda p, x: 1e-200), lambda p: 1e200),
    "x has NaN at index 1": lambda: min_norm(L, np.exp)([0, np.nan]),
    "returned NaN at p = .*, x = -1": lambda: operator(lambda p, x: p * x**0.5).adjoint(np.exp)(-1),
    "p and q must broadcast": lambda: L.reproducing_kernel([1, 2], [1, 2, 3]),
    "needs a < b": lambda: L2(1, 1),
    "b must be finite": lambda: L2(0, np.inf),
    "needs an interval": lambda: L2(),
    "nodes must be an integer of at least 1; got 0": lambda: L2(0, 1, nodes=0),
    "nodes must be an integer of at least 1; got 2.5": lambda: L2(0, 1, nodes=2.5),
    "above the largest": lambda: L2(0, 1, nodes=10**9),
    "needs weights": lambda: L2(nodes=[0, 1]),
    "weights need an array": lambda: L2(0, 1, nodes=2, weights=[1, 1]),
    r"weights must have shape \(2,\)": lambda: L2(nodes=[0, 1], weights=[1]),
    "weights has -1.0 at index 1": lambda: L2(nodes=[0, 1], weights=[1, -1]),
    "weights must be real": lambda: L2(nodes=[0, 1], weights=[1, 1j]),
    "outside": lambda: L2(0, 1, nodes=[0, 2], weights=[1, 1]),
    "f returned infinity at z = 1": lambda: decompose(lambda z: 1 / abs(1 - z), Szego()),
    "f has NaN at sample 1, z = ": lambda: decompose([1, np.nan, 1], Szego()),
    "at least two samples": lambda: decompose(np.ones((4, 4)), Szego()),
    r"samples at the 8 nodes": lambda: decompose(np.ones(4), Szego(samples=8)),
    "rule must be one of": lambda: decompose(np.exp, Szego(), rule="ga"),
    "not inside the unit disc": lambda: decompose(np.exp, Szego(), include=[1.0]),
    "more than max_terms": lambda: decompose(np.exp, Szego(), include=[0, 0], max_terms=1),
    "depends on those before": lambda: decompose(np.exp, DECAYS, include=[1, 1]),
    "no orthonormal system": lambda: decompose(np.exp, DECAYS, rule="mp", max_terms=1).basis(0),
    "atom.*NaN at q = 0.25, x = 0.5": lambda: decompose(np.exp, Dictionary(holed, [0.25], space=H)),
    "grid must be a non-empty": lambda: Dictionary(np.multiply, [], space=H),
    "grid has 3, outside bounds": lambda: Dictionary(np.add, [1, 3], space=H, bounds=(0, 2)),
    "bounds must be two": lambda: Dictionary(np.add, [1, 3], space=H, bounds=(0, 2, 4)),
}

TYPE_ERRORS = {
    r"h must be a function of \(p, x\)": lambda: operator(np.eye(4)),
    "h failed on arrays.*vectorize": lambda: operator(lambda p, x: math.exp(p * x)),
    "result of the kernel h must be numeric; got NoneType": lambda: operator(lambda p, x: None),
    "domain must be": lambda: IntegralOperator(np.add, domain=(0, 1)),
    "codomain must be": lambda: IntegralOperator(np.add, domain=H, codomain=RKHS(np.minimum, on=H)),
    "on must be": lambda: RKHS(np.minimum, on=None),
    "use poafd.min_norm": lambda: min_norm(np.eye(4), np.ones(4)),
    "d must be numeric": lambda: min_norm(L, list("abcd")),
    "max_terms must be an integer": lambda: min_norm(L, np.exp, max_terms="3"),
    "dictionary must be": lambda: decompose(np.exp, hilbert.Szego),
}


@pytest.mark.parametrize("message", VALUE_ERRORS)
def test_value_error(message):
    with pytest.raises(ValueError, match=message):
        VALUE_ERRORS[message]()


@pytest.mark.parametrize("message", TYPE_ERRORS)
def test_type_error(message):
    with pytest.raises(TypeError, match=message):
        TYPE_ERRORS[message]()
