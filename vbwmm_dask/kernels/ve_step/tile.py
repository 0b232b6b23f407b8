"""What a VE pass takes and gives, and the pass over pixels that do not see their neighbours."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vbwmm_dask.core.layout import VALID
from vbwmm_dask.kernels.simd.image import Image, aligned_zeros, planes_of, round_up
from vbwmm_dask.kernels.simd.vector import LANES, SMALLEST_EXPONENT
from vbwmm_dask.kernels.ve_step import mixture
from vbwmm_dask.kernels.ve_step.mixture import CLASS_GROUP, RUN, Packed, Tally

BITS_PER_NAT = 1 / np.log(2)
# The spatial pass starts from this multiple of a wide window's mean lag behind the best class.
START_GAIN = 8.0
START_LAG_LIMIT = 4.0


@dataclass(frozen=True)
class Coefficients:
    """What the VE step needs to know of the classes, in nats.

    Without texture, class k scores `linear[k]` · features. With it, the planes' part of that
    product, t, enters as −`tail[k]` · ln(1 + t) instead.

    For a series, `linear` is (date, class, feature) and `tail` is (date, class). A pixel's score
    is the sum over the dates that it has, plus `offset[k]` once.
    """

    linear: np.ndarray
    tail: np.ndarray | None = None
    offset: np.ndarray | None = None

    @property
    def n_classes(self) -> int:
        return self.linear.shape[-2]

    @property
    def is_dated(self) -> bool:
        return self.linear.ndim == 3

    @property
    def sums_shape(self) -> tuple[int, ...]:
        return *self.linear.shape[:-1], self.linear.shape[-1] + 2 * (self.tail is not None)

    def __getitem__(self, classes: np.ndarray) -> Coefficients:
        tail, offset = (None if v is None else v[..., classes] for v in (self.tail, self.offset))
        return Coefficients(self.linear[..., classes, :], tail, offset)

    def packed(self) -> Packed:
        n, padded = self.n_classes, round_up(self.n_classes, CLASS_GROUP)
        given = self.linear.reshape(-1, n, self.linear.shape[-1]).swapaxes(0, 1)
        linear = np.zeros((padded, *given.shape[1:]), np.float32)
        tail = np.zeros((given.shape[1], padded * (self.tail is not None)), np.float32)
        offset = np.zeros(padded, np.float32)
        linear[:n] = given * BITS_PER_NAT
        if self.tail is not None:
            linear[:n, :, :VALID], tail[:, :n] = given[..., :VALID], self.tail
        if self.offset is not None:
            offset[:n] = self.offset * BITS_PER_NAT
        return Packed(linear.reshape(padded, -1), tail, offset, n)

    def check_fits(self, image: Image) -> None:
        """The kernels would read beyond their arrays."""
        own = (*self.linear.shape[:-2], self.linear.shape[-1])
        if own != image.data.shape[:-1]:
            raise ValueError(f"coefficients for {own} features met {image.data.shape[:-1]}")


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

    For a series, `by_class` is (date, class, column), over the pixels that have the date and with
    that date's own score. `counts` is then Σ r over the pixels that have any.
    """

    by_class: np.ndarray
    entropy: float = 0.0
    dirichlet: float = 0.0
    n_repaired: int = 0
    counts: np.ndarray | None = None

    @classmethod
    def of(cls, tally: Tally, used: Coefficients, entropy: float, dirichlet: float = 0.0) -> Sums:
        sums = tally.sums[:, : used.n_classes]
        # A class that every pixel has dropped keeps a trace of them all, and so has a mean.
        sums = sums + 2.0**SMALLEST_EXPONENT * sums.sum(axis=1, keepdims=True)
        by_class, counts = (sums[:-1], sums[-1, :, 0]) if used.is_dated else (sums[0], None)
        if used.tail is not None:
            by_class[..., -1] /= BITS_PER_NAT
        return cls(by_class, entropy, dirichlet, counts=counts)

    @property
    def pixels(self) -> np.ndarray:
        """Σ r of each class, with or without dates and texture."""
        return self.by_class[:, -2] if self.counts is None else self.counts

    def __add__(self, other: Sums) -> Sums:
        return Sums(
            self.by_class + other.by_class,
            self.entropy + other.entropy,
            self.dirichlet + other.dirichlet,
            self.n_repaired + other.n_repaired,
            None if self.counts is None else self.counts + other.pixels,
        )

    def totalling(self, n_valid: int) -> Sums:
        """Undo float32's rounding of the total, so that a billion pixels are counted exactly."""
        factor = n_valid / self.pixels.sum() if n_valid else 1
        counts = None if self.counts is None else self.counts * factor
        return replace(self, by_class=self.by_class * factor, counts=counts)

    def log_likelihood(self, used: Coefficients) -> float:
        """Per pixel, after a pass without the spatial prior."""
        scores = used.linear * self.by_class if used.tail is None else self.by_class[..., -1]
        offsets = 0 if used.offset is None else used.offset @ self.pixels
        return float((np.sum(scores) + offsets + self.entropy) / self.pixels.sum())


def new_tally(coefficients: Coefficients) -> Tally:
    *dates, n_classes, n_columns = coefficients.sums_shape
    shape = sum(dates) + 1, round_up(n_classes, CLASS_GROUP), n_columns
    return Tally(np.zeros(shape), aligned_zeros(*shape, LANES))


def valid_in(features: np.ndarray) -> np.ndarray:
    """1 where flat features (feature, pixel), or those of any of their dates, hold data."""
    return features[VALID] if features.ndim == 2 else features[:, VALID].max(axis=0)


class Workspace:
    """Scratch to score `capacity` pixels at a time."""

    def __init__(self, coefficients: Coefficients, capacity: int = RUN) -> None:
        self._coefficients, self._packed = coefficients, coefficients.packed()
        self.scores = planes_of(len(self._packed.linear), capacity)

    def score(self, image: Image) -> None:
        """Write `scores`, in bits, for an image that fits."""
        self._coefficients.check_fits(image)
        mixture.score(image.planes, 0, image.size, self._packed, self.scores, self._by_date(0))

    def best_scores(self, image: Image) -> np.ndarray:
        """Each pixel's highest score in nats, as (row, col)."""
        self._coefficients.check_fits(image)
        best = np.empty(image.size, np.float32)
        mixture.best_scores(image.planes, self._packed, self.scores, self._by_date(0), best)
        return image.grid(best) * np.float32(1 / BITS_PER_NAT)

    def independent_sums(self, image: Image) -> Sums:
        """A whole pass without the spatial prior."""
        self._coefficients.check_fits(image)
        tally, width = new_tally(self._coefficients), RUN + LANES
        entropy = mixture.global_pass(
            image.planes,
            valid_in(image.data)[: image.size].reshape(1, -1),
            self._packed,
            self.scores,
            self._by_date(width),
            aligned_zeros(len(self.scores), width),
            tally,
        )
        return Sums.of(tally, self._coefficients, entropy)

    def _by_date(self, width: int) -> np.ndarray:
        n_dates, n_textured = self._packed.tail.shape
        return aligned_zeros(n_dates, 2, n_textured, width)
