"""The steps of a VE pass on one tile, and the memory that they work in."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import digamma, gammaln

from vbwmm_dask.kernels import mixture, smoothing
from vbwmm_dask.kernels.image import Image, aligned_zeros, planes_of, round_up
from vbwmm_dask.kernels.mixture import CLASS_GROUP, RUN, VALID
from vbwmm_dask.kernels.simd import LANES, polynomial_fit

_BITS_PER_NAT = 1 / np.log(2)
# An even degree: the nodes then include the middle of the range. Errors stay below 3e-6.
_POLYNOMIAL_DEGREE = 6
START_LAG_LIMIT = 4.0
START_GAIN = 8.0


@dataclass(frozen=True)
class Coefficients:
    """What the VE step needs to know of the classes, in nats.

    Without texture, class k scores `linear[k]` · features. With it, the planes' part of that
    product, t, enters as −`tail[k]` · ln(1 + t) instead.
    """

    linear: np.ndarray
    tail: np.ndarray | None = None

    @property
    def n_classes(self) -> int:
        return len(self.linear)

    @property
    def sums_shape(self) -> tuple[int, int]:
        return self.n_classes, self.linear.shape[1] + 2 * (self.tail is not None)

    def packed(self) -> tuple[np.ndarray, np.ndarray]:
        """As the kernels take them: float32, in bits, with classes padded to a whole group."""
        linear = np.zeros((round_up(self.n_classes, CLASS_GROUP), self.linear.shape[1]), np.float32)
        linear[: self.n_classes] = self.linear * _BITS_PER_NAT
        if self.tail is None:
            return linear, np.zeros(0, np.float32)
        linear[: self.n_classes, :VALID] = self.linear[:, :VALID]
        return linear, self.tail.astype(np.float32)


@dataclass(frozen=True)
class Neighbourhood:
    """The spatial label prior: a window's radius, and the Dirichlet concentration."""

    radius: int
    alpha0: float


@dataclass(frozen=True)
class Sums:
    """What a pass adds up: Σ r · features by class, and its parts of the bound.

    With texture, planes and validity are weighted by 1/(1 + t), and two more columns hold Σ r
    and Σ r · score. `dirichlet` is Σₙₖ lnΓ(αₙₖ) − lnΓ(α0), under the spatial prior.
    """

    by_class: np.ndarray
    entropy: float = 0.0
    dirichlet: float = 0.0
    n_repaired: int = 0

    def __add__(self, other: Sums) -> Sums:
        return Sums(
            self.by_class + other.by_class,
            self.entropy + other.entropy,
            self.dirichlet + other.dirichlet,
            self.n_repaired + other.n_repaired,
        )

    def log_likelihood(self, used: Coefficients) -> float:
        """Per pixel, after a pass without the spatial prior."""
        scores = used.linear * self.by_class if used.tail is None else self.by_class[:, -1]
        return float((np.sum(scores) + self.entropy) / self.by_class[:, VALID].sum())


@cache
def _polynomials(alpha0: float) -> tuple[tuple, tuple]:
    base = alpha0 + 1
    psi = polynomial_fit(lambda s: digamma(base + s) - digamma(base), 0, 1, _POLYNOMIAL_DEGREE)
    slope = polynomial_fit(
        lambda s: (gammaln(base + s) - gammaln(base)) / s, 0, 1, _POLYNOMIAL_DEGREE
    )
    return tuple(psi.astype(np.float32)), (np.float32(0), *slope.astype(np.float32))


@cache
def _geometric_taps(radius: int) -> smoothing.Taps:
    steps = range(radius + 1)
    return tuple(tuple(np.float32(1 / (1 + dy**2 + dx**2)) for dx in steps) for dy in steps)


class Workspace:
    """Scratch for tiles of up to `capacity` pixels. Call `score` first for each tile."""

    def __init__(self, coefficients: Coefficients, capacity: int) -> None:
        self._capacity = capacity
        self._allocated = 0, False
        self._votes = aligned_zeros(capacity)
        self._pool = planes_of(3, 0)
        self.use(coefficients)

    def use(self, coefficients: Coefficients) -> None:
        self.n_classes = coefficients.n_classes
        self._linear, self._tail = coefficients.packed()
        padded, n_features = self._linear.shape
        textured = coefficients.tail is not None
        if (padded, textured) != self._allocated:
            self._allocated = padded, textured
            self.scores = planes_of(padded, self._capacity)
            self._shrink = planes_of(padded * textured, self._capacity)
            self._weights = aligned_zeros(padded, RUN + LANES)
            self._lanes = aligned_zeros(padded, n_features + 2 * textured, LANES)

    def new_responsibilities(self) -> np.ndarray:
        return aligned_zeros(*self.scores.shape)

    def score(self, tile: Image) -> None:
        self._tile = tile
        mixture.score(tile.data, 0, tile.size, self._linear, self._tail, self.scores, self._shrink)

    def normalise(
        self, scores: np.ndarray, counted: np.ndarray, out: np.ndarray, margin: int = 0
    ) -> float:
        """Write softmax(scores) to `out`, and return the entropy of the counted pixels."""
        tile = self._tile
        return mixture.softmax(
            scores, self.n_classes, *tile.inner(margin), tile.data[VALID], counted, out
        )

    def start(self, counted: np.ndarray, out: np.ndarray) -> float:
        """Write the responsibilities that sweeps start from: those of a wide neighbourhood.

        A sweep moves a border by a pixel at most, so it takes dozens to clear the patches that
        noise leaves in a field. This start has none, and sweeps bring back true detail.
        """
        tile = self._tile
        needed = tile.size + 2 * smoothing.POOL_RADIUS * tile.pitch
        if self._pool.shape[1] < needed:
            self._pool = planes_of(3, needed)
        smoothing.pool_scores(
            self.scores,
            self.n_classes,
            tile.size,
            tile.pitch,
            tile.data[VALID],
            np.float32(START_LAG_LIMIT * _BITS_PER_NAT),
            np.float32(START_GAIN),
            self._pool,
            out,
        )
        return self.normalise(out, counted, out)

    def sweep(
        self,
        prior: Neighbourhood,
        norm: np.ndarray,
        counted: np.ndarray,
        responsibilities: np.ndarray,
        margin: int = 0,
    ) -> float:
        """Update, in place, responsibilities that are right from `margin` rows inside."""
        taps, inside = _geometric_taps(prior.radius), margin + prior.radius
        self._votes[: inside * self._tile.pitch] = 0
        self._votes[self._tile.inner(inside)[1] :] = 0
        smoothing.add_neighbour_votes(
            self.scores,
            self.n_classes,
            *self._tile.inner(inside),
            self._tile.pitch,
            taps,
            norm,
            np.float32(prior.alpha0),
            _polynomials(prior.alpha0)[0],
            smoothing.column_scratch(taps),
            self._votes,
            responsibilities,
        )
        return self.normalise(responsibilities, counted, responsibilities, inside)

    def dirichlet(
        self,
        prior: Neighbourhood,
        norm: np.ndarray,
        counted: np.ndarray,
        responsibilities: np.ndarray,
        margin: int,
    ) -> float:
        taps = _geometric_taps(prior.radius)
        return smoothing.dirichlet_sum(
            responsibilities,
            self.n_classes,
            *self._tile.inner(margin),
            self._tile.pitch,
            taps,
            norm,
            counted,
            np.float32(prior.alpha0),
            _polynomials(prior.alpha0)[1],
            smoothing.column_scratch(taps),
        )

    def class_sums(
        self, counted: np.ndarray, responsibilities: np.ndarray, margin: int = 0
    ) -> np.ndarray:
        sums = np.zeros(self._lanes.shape[:2])
        mixture.add_sums(
            self._tile.data,
            *self._tile.inner(margin),
            responsibilities,
            counted,
            self.scores,
            self._shrink,
            self._weights,
            self._lanes,
            sums,
        )
        return self._in_nats(sums)

    def independent_sums(self, image: Image) -> Sums:
        """A whole pass without the spatial prior. It needs a capacity of only one run."""
        sums = np.zeros(self._lanes.shape[:2])
        entropy = mixture.global_pass(
            image.data,
            image.size,
            self.n_classes,
            self._linear,
            self._tail,
            self.scores,
            self._shrink,
            self._weights,
            self._lanes,
            sums,
        )
        return Sums(self._in_nats(sums), entropy)

    def _in_nats(self, sums: np.ndarray) -> np.ndarray:
        if self._tail.size:
            sums[:, -1] /= _BITS_PER_NAT
        return sums[: self.n_classes]


def window_norm(tile: Image, radius: int) -> np.ndarray:
    """1 / Σ taps over each valid pixel's valid neighbours; 0 elsewhere."""
    taps, valid = _geometric_taps(radius), tile.data[VALID : VALID + 1]
    sums = aligned_zeros(*valid.shape)
    scratch = smoothing.column_scratch(taps)
    smoothing.window_sums(valid, *tile.inner(radius), tile.pitch, taps, scratch, sums)
    return np.divide(valid, np.maximum(sums, 1), out=sums)[0]


def best_class(tile: Image, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's label from 1 (0 where invalid) and its largest value, both flat."""
    labels, peaks = np.empty((2, tile.size), np.float32)
    mixture.best_class(values, len(values), tile.size, labels, peaks)
    return (labels * tile.data[VALID, : tile.size]).astype(np.uint8), peaks
