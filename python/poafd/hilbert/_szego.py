"""The Szegő kernels of the unit disc, whose pursuit is adaptive Fourier decomposition.

With B the Blaschke product of the parameters chosen so far, co-projecting the kernel k_a leaves a
multiple of B k_a. That function stays well defined when a is chosen again, where it is the
co-projected derivative kernel, and it is orthogonal to the earlier ones however close their
parameters are. So the pursuit works with these Takenaka–Malmquist functions, not with raw kernels.
"""

import numpy as np

from .._norms import norm
from . import _checks
from ._base import Array, FunctionLike, Immutable, magnitude
from ._optimize import maximize
from ._sampling import show, values_at
from ._spaces import L2

#: The range within which a callable is sampled as finely as it needs.
FEWEST_SAMPLES, MOST_SAMPLES = 512, 1 << 16
#: The relative aliasing error that is aimed for, and the one that gets a warning.
ALIASING_AIM, ALIASING_LIMIT = 1e-12, 1e-6
#: Parameters closer than this, in the hyperbolic metric, are one parameter chosen twice.
SAME_PARAMETER = 1e-7
#: How many peaks of the grid are refined, if they come within this share of the highest.
STARTS, CONTENDER = 4, 0.9


class Szego(Immutable):
    """The dictionary of kernels k_a(z) = 1 / (1 − conj(a) z), for a in the open unit disc.

    They span the Hardy space: functions on the unit circle without negative frequencies, with
    ‖f‖² the mean of |f|². A parameter that is chosen for the (j + 1)-th time brings the derivative
    kernel zʲ / (1 − conj(a) z)ʲ⁺¹.

    Parameters
    ----------
    samples : int, optional
        At how many points of the circle a callable is sampled. By default as many as the function
        and its parameters need, up to 65536.

    Examples
    --------
    >>> from poafd import hilbert
    >>> parts = hilbert.decompose(lambda z: 1 / (1 - 0.3j * z), hilbert.Szego(), max_terms=1)
    >>> round(float(parts.parameters[0].imag), 8)
    -0.3
    """

    samples: int | None

    def __init__(self, *, samples: int | None = None) -> None:
        self._set(samples=None if samples is None else _checks.count("samples", samples, least=2))

    def _parameters(self, values: object) -> Array:
        parameters = _checks.finite("include", values).astype(complex).reshape(-1)
        outside = parameters[np.abs(parameters) >= 1]
        if outside.size:
            raise ValueError(f"include has {show(outside[0])}, which is not inside the unit disc")
        return parameters

    def _atoms(self, parameters: Array, z: Array) -> Array:
        """Return the kernels, with derivative kernels for the repeats."""
        repeats = np.tril(parameters[:, None] == parameters, -1).sum(axis=1)
        kernels = 1 / (1 - parameters.conj() * z[:, None])
        atoms: Array = kernels * (z[:, None] * kernels) ** repeats
        return atoms

    def _terms(self, rule: str, parameters: Array, z: Array) -> Array:
        """Return the functions in which a decomposition by this rule is stored."""
        terms: Array = 1 / (1 - parameters.conj() * z[:, None])
        if rule != "mp":
            terms[:, 1:] *= np.cumprod((z[:, None] - parameters[:-1]) * terms[:, :-1], axis=1)
        return terms

    def __repr__(self) -> str:
        return "Szego()" if self.samples is None else f"Szego(samples={self.samples})"


def circle(size: int, shift: float = 0.0) -> Array:
    """Return equally spaced points of the unit circle, anticlockwise from 1."""
    points: Array = np.exp(2j * np.pi * (np.arange(size) + shift) / size)
    return points


def sample(f: FunctionLike, size: int | None, least: int) -> tuple[Array, float]:
    """Return f on the circle, and the share of it that a callable shows to be aliased."""
    if not callable(f):
        shape = _checks.numeric("f", f).shape
        if len(shape) != 1 or shape[0] < 2:
            raise ValueError(
                "f must be a callable, or at least two samples at equally spaced points of the "
                f"unit circle, of shape (n,); got shape {shape}"
            )
        return values_at("f", f, circle(size or shape[0]), "z"), 0.0
    count = size or least
    while True:
        values = values_at("f", f, circle(count), "z")
        aliased = _aliased_share(f, values)
        if size or aliased <= ALIASING_AIM or count >= MOST_SAMPLES:
            return values, aliased
        count *= 2


def _aliased_share(f: FunctionLike, values: Array) -> float:
    """Compare the trigonometric interpolant with f between the samples."""
    size, shift, scale = len(values), (np.sqrt(5) - 1) / 2, magnitude(values)
    spectrum = np.fft.fft(values / scale)
    frequencies = np.arange(size)
    frequencies[_first_negative(spectrum) :] -= size
    predicted = np.fft.ifft(spectrum * np.exp(2j * np.pi * shift * frequencies / size))
    actual = values_at("f", f, circle(size, shift), "z") / scale
    return norm(predicted - actual) / max(norm(actual), 1e-300)


def _first_negative(spectrum: Array) -> int:
    """Split the frequencies into positive and negative where the upper half is quietest.

    A fixed split in the middle would double the samples that a function of the Hardy space needs.
    """
    size = len(spectrum)
    width = max(size // 32, 1)
    count = (size // 2 + width) // width if size > 2 else 1
    windows = np.abs(spectrum[size - count * width :]).reshape(count, width).max(axis=1)
    return size - width * int(np.argmin(windows[::-1]))


class CircleSearch:
    """The search over the disc: rings of a hyperbolic grid by FFT, then a local optimisation."""

    def __init__(self, values: Array) -> None:
        size = len(values)
        self.space = L2(nodes=circle(size), weights=np.full(size, 1 / size))
        # Nearer to the circle than this, a kernel is a spike on a single sample.
        self.radius = 1 - 0.25 / size
        # Kernels see the negative frequencies only through aliasing, which must not attract them.
        spectrum = np.fft.fft(values * self.space._root)
        spectrum[: _first_negative(spectrum)] = 0
        self.unreachable = np.fft.ifft(spectrum)
        self.blaschke, self.factors = np.ones(size, complex), 0

    def column(self, rule: str, parameters: Array) -> Array:
        kernel: Array = self.space._root / (1 - parameters[-1].conj() * self.space.nodes)
        return kernel if rule == "mp" else kernel * self._blaschke(parameters[:-1])

    def best(self, rule: str, chosen: Array, columns: Array, residual: Array) -> Array | None:
        target = residual - self.unreachable
        if rule == "poafd":
            target = target * self._blaschke(chosen).conj()
        # ⟨g, k_a⟩ = g(a): the score is a power series in a.
        series = np.fft.fft(target)
        peaks = [self._climb(series, start) for start in self._starts(series)]
        if not peaks:
            return None
        a = max(peaks, key=lambda peak: peak[1])[0]
        same = np.abs(chosen - a) < SAME_PARAMETER * np.abs(1 - chosen.conj() * a)
        return chosen[same][:1] if same.any() else np.array([a])

    def _blaschke(self, parameters: Array) -> Array:
        """Return the Blaschke product on the circle. The parameters only ever grow."""
        z = self.space.nodes
        for a in parameters[self.factors :]:
            self.blaschke = self.blaschke * (z - a) / (1 - a.conj() * z)
        self.factors = len(parameters)
        return self.blaschke

    def _inverse_norm(self, radius: Array | float) -> Array:
        """Return 1 / ‖(1, a, a², …)‖ over as many powers as there are samples."""
        result: Array = np.sqrt((1 - radius**2) / (1 - radius ** (2 * len(self.blaschke))))
        return result

    def _starts(self, series: Array) -> list[complex]:
        """Return the highest peaks of the score on the grid, well apart from each other."""
        points, scores, gap = [np.zeros(1, complex)], [np.abs(series[:1])], 1.0
        sizes, highest = np.abs(series), float(scores[0][0])
        while (gap := gap * (0.85 if gap > 0.3 else 0.7)) > 1 / len(series):
            head = series[: _terms_needed(gap)]
            powers, weight = (1 - gap) ** np.arange(len(head)), self._inverse_norm(1 - gap)
            if weight * (sizes[: len(head)] * powers).sum() <= CONTENDER * highest:
                continue  # no point of this ring can contend, and outer rings are the costly ones
            angles = 1 << int(np.ceil(np.log2(max(len(head), 16 / gap))))
            ring = np.abs(np.fft.fft(head * powers, angles))
            tops = np.flatnonzero((ring >= np.roll(ring, 1)) & (ring >= np.roll(ring, -1)))
            if len(tops) > STARTS:
                tops = tops[np.argpartition(ring[tops], -STARTS)[-STARTS:]]
            points.append((1 - gap) * np.exp(-2j * np.pi * tops / angles))
            scores.append(ring[tops] * weight)
            highest = max(highest, float(scores[-1].max()))
        grid, heights = np.concatenate(points), np.concatenate(scores)
        starts: list[complex] = []
        floor = CONTENDER * heights.max()
        while len(starts) < STARTS and heights.max() > floor:
            a = grid[heights.argmax()]
            starts.append(a)
            heights[np.abs(grid - a) < 0.4 * np.abs(1 - grid.conj() * a)] = 0
        return starts

    def _climb(self, series: Array, start: complex) -> tuple[complex, float]:
        def parameters(steps: Array) -> Array:
            # A Möbius chart, in which every peak is about as wide as one at the centre.
            w = steps[:, 0] + 1j * steps[:, 1]
            w = w / np.sqrt(4 + np.abs(w) ** 2)
            a: Array = (start + w) / (1 + np.conj(start) * w)
            a *= self.radius / np.maximum(np.abs(a), self.radius)
            return a

        def score(steps: Array) -> Array:
            a = parameters(steps)
            head = series[: _terms_needed(1 - np.abs(a).max())]
            result: Array = np.abs(_power_series(head, a)) * self._inverse_norm(np.abs(a))
            return result

        steps, value = maximize(score, 2)
        return parameters(steps[None])[0], value


def _terms_needed(gap: float) -> int:
    """Return the power at which (1 − gap)ⁿ falls below epsilon."""
    return int(37 / gap) + 1


def _power_series(coef: Array, a: Array) -> Array:
    """Evaluate Σ coefₙ aⁿ as a matrix product, with about 2√n powers of each point."""
    width = int(np.sqrt(len(coef))) + 1
    table = np.zeros(width * width, complex)
    table[: len(coef)] = coef
    low = np.vander(a, width + 1, increasing=True)
    high = np.vander(low[:, -1], width, increasing=True)
    values: Array = ((high @ table.reshape(width, width)) * low[:, :-1]).sum(axis=1)
    return values
