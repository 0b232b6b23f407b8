"""What a VE pass takes (`Coefficients`) and gives (`Sums`), and their form in the kernels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from operator import add

import numpy as np

from vbwmm_dask.core.layout import VALID
from vbwmm_dask.kernels.simd.image import Image, aligned_zeros, planes_of, round_up
from vbwmm_dask.kernels.simd.vector import LANES, SMALLEST_EXPONENT
from vbwmm_dask.kernels.ve_step import mixture
from vbwmm_dask.kernels.ve_step.mixture import CLASS_GROUP, RUN, Accumulator, Packed

BITS_PER_NAT = 1 / np.log(2)


@dataclass(frozen=True)
class Coefficients:
    """Eq. (26) as a function of a pixel's features, in nats: the input of the VE step.

    `linear` is (date, class, feature), and a date scores `linear` · features. With texture, the
    planes' part of that product, t, enters as −`tail` · ln(1 + t) instead, where `tail` is (date,
    class). A pixel's score is the sum over the dates that it has, plus any `offset` (class,) once.
    With `mechanisms` (class,), maps give a pixel only the classes of its Freeman-Durden mechanism.
    """

    linear: np.ndarray
    tail: np.ndarray | None = None
    offset: np.ndarray | None = None
    mechanisms: np.ndarray | None = None

    @property
    def n_classes(self) -> int:
        return self.linear.shape[1]

    def __getitem__(self, classes: np.ndarray) -> Coefficients:
        linear, *others = vars(self).values()
        others = [None if values is None else values[..., classes] for values in others]
        return Coefficients(linear[:, classes], *others)

    def packed(self) -> Packed:
        n_dates, n, n_features = self.linear.shape
        given, padded = self.linear.swapaxes(0, 1), round_up(n, CLASS_GROUP)
        linear = np.zeros((padded, n_dates, n_features), np.float32)
        tail = np.zeros((n_dates, padded * (self.tail is not None)), np.float32)
        offset = np.zeros(padded, np.float32)
        linear[:n] = given * BITS_PER_NAT
        if self.tail is not None:
            linear[:n, :, :VALID], tail[:, :n] = given[..., :VALID], self.tail
        if self.offset is not None:
            offset[:n] = self.offset * BITS_PER_NAT
        return Packed(linear.reshape(padded, -1), tail, offset, n)

    def new_accumulator(self) -> Accumulator:
        """Zeroed sums for a pass that scores with these."""
        n_dates, n_classes, n_features = self.linear.shape
        # The pixels that have any date need a count of their own, unless there is only one date.
        n_slots, n_columns = n_dates + (n_dates > 1), n_features + 2 * (self.tail is not None)
        shape = n_slots, round_up(n_classes, CLASS_GROUP), n_columns
        return Accumulator(np.zeros(shape), aligned_zeros(*shape, LANES))

    def check_fits(self, image: Image) -> None:
        """Refuse other dates or features: the kernels would read beyond their arrays."""
        if (own := self.linear[:, 0].shape) != image.data.shape[:-1]:
            raise ValueError(f"coefficients for {own} features met {image.data.shape[:-1]}")


@dataclass(frozen=True)
class Neighbourhood:
    """The spatial label prior: a window's radius, and the Dirichlet concentration.

    With `keeps_lines`, a pass starts from the wide window's class only where that fits the nearest
    pixels too. The paper's method does without, and so do models of formats 1 and 2.
    """

    radius: int
    alpha0: float
    keeps_lines: bool = True


@dataclass(frozen=True)
class Sums:
    """What a VE pass adds up: the sums in Eqs. (33), (34) and (38), and its parts of the bound.

    `by_class` (date, class, column) is Σ r · features over the pixels that have the date. With
    texture, planes and validity are weighted by 1/(1 + t), and two more columns hold Σ r and Σ r ·
    score. `counts` (class,) is Σ r over the pixels that have any date. `entropy` is −Σ r ln r, and
    under the spatial prior `dirichlet` is Σₙₖ lnΓ(αₙₖ) − lnΓ(α0).
    """

    by_class: np.ndarray
    counts: np.ndarray
    entropy: float = 0.0
    dirichlet: float = 0.0
    n_repaired: int = 0

    @classmethod
    def of(
        cls, added: Accumulator, used: Coefficients, entropy: float, dirichlet: float = 0.0
    ) -> Sums:
        sums = added.sums[:, : used.n_classes]
        # A class that every pixel has dropped keeps a tiny part of them all, and so has a mean.
        sums = sums + 2.0**SMALLEST_EXPONENT * sums.sum(axis=1, keepdims=True)
        by_class = sums[: len(used.linear)]
        counts = sums[-1, :, 0] if len(sums) > len(by_class) else sums[0, :, -2]
        if used.tail is not None:
            by_class[..., -1] /= BITS_PER_NAT
        return cls(by_class, counts, entropy, dirichlet)

    def __add__(self, other: Sums) -> Sums:
        return Sums(*map(add, vars(self).values(), vars(other).values()))

    def totalling(self, n_valid: int) -> Sums:
        """Undo float32's rounding of the total, so that a billion pixels are counted exactly."""
        factor = n_valid / self.counts.sum() if n_valid else 1
        return replace(self, by_class=self.by_class * factor, counts=self.counts * factor)

    def log_likelihood(self, used: Coefficients) -> float:
        """Per pixel, after a pass without the spatial prior."""
        scores = used.linear * self.by_class if used.tail is None else self.by_class[..., -1]
        offsets = 0 if used.offset is None else used.offset @ self.counts
        return float((np.sum(scores) + offsets + self.entropy) / self.counts.sum())


def least_distances(image: Image, used: Coefficients) -> np.ndarray:
    """(row, col): the least over classes of the most over dates of `used.linear` · features."""
    used.check_fits(image)
    packed, least = used.packed(), np.empty(image.size, np.float32)
    mixture.least_distances(image.planes, packed, planes_of(len(packed.linear), RUN), least)
    return image.grid(least) * np.float32(1 / BITS_PER_NAT)
