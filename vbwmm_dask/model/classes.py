"""The parameters that describe classes, whichever method found them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vbwmm_dask.core.layout import Layout
from vbwmm_dask.kernels.ve_step.interface import Coefficients
from vbwmm_dask.model.wishart import Normaliser, score_coefficients, trace


class Signatures(NamedTuple):
    """The classes on each date: their temporal signatures. Arrays are (date, class, ...)."""

    counts: np.ndarray
    means: np.ndarray  # NaN on a date that the class lacks.
    looks: np.ndarray
    texture: np.ndarray | None


@dataclass(frozen=True)
class Classes:
    """What is reported of each class. Arrays are (class, ...), over all dates together.

    `means` are planes of `layout`, in the scene's units. `by_date` has the same for each date. Only
    classes that were fitted to several dates together have `dates`, and need to store their
    `signatures`.
    """

    layout: Layout
    counts: np.ndarray
    means: np.ndarray
    looks: np.ndarray
    looks_interval: np.ndarray | None = None
    texture: np.ndarray | None = None
    names: np.ndarray | None = None  # Of str objects, as the user gave them.
    colours: np.ndarray | None = None  # Of #rrggbb.
    dates: tuple[str, ...] | None = None
    signatures: Signatures | None = None

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def power(self) -> np.ndarray:
        return trace(self.layout, self.means)

    @property
    def matrices(self) -> np.ndarray:
        return self.layout.to_matrices(self.means.T)

    @property
    def by_date(self) -> Signatures:
        """With a date axis, of length one for a single image."""
        texture = None if self.texture is None else self.texture[None]
        alone = Signatures(self.counts[None], self.means[None], self.looks[None], texture)
        return self.signatures or alone

    @property
    def filled_means(self) -> np.ndarray:
        """(date, class, plane). On a date that it lacks, a class takes its mean over all dates."""
        return np.where(np.isnan(self.by_date.means), self.means, self.by_date.means)

    def __getitem__(self, order: np.ndarray) -> Classes:
        columns = {name: c[order] for name, c in vars(self).items() if isinstance(c, np.ndarray)}
        dated = Signatures._make(None if c is None else c[:, order] for c in self.by_date)
        return replace(self, **columns, signatures=self.signatures and dated)

    def log_joints(self, scale: float) -> Coefficients:
        """ln p(C, class), for features that were divided by `scale`."""
        layout, (_, _, looks, texture) = self.layout, self.by_date
        log_pi = np.log(np.maximum(self.counts / self.counts.sum(), 1e-30))
        g, means = Normaliser(layout), self.filled_means / scale
        return score_coefficients(layout, means, looks, g(looks), texture, log_pi, g.block_size)
