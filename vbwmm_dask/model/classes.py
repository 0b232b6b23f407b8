"""The parameters that describe classes, whichever method found them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln

from vbwmm_dask.core.layout import Layout
from vbwmm_dask.kernels.ve_step.tile import Coefficients
from vbwmm_dask.model.wishart import Normaliser, log_det, trace, trace_weights


@dataclass(frozen=True)
class Classes:
    """A row per class. `means` are planes of `layout`, in the scene's units."""

    layout: Layout
    counts: np.ndarray
    means: np.ndarray
    looks: np.ndarray
    looks_interval: np.ndarray | None = None
    texture: np.ndarray | None = None
    names: np.ndarray | None = None  # Of str objects, as the user gave them.
    colours: np.ndarray | None = None  # Of #rrggbb.
    # Where a class is a history: its means (class, date, planes), NaN on a date that it lacks.
    dated_means: np.ndarray | None = None
    dates: tuple[str, ...] | None = None
    # Also (class, date). The columns above are then pooled over the dates.
    dated_counts: np.ndarray | None = None
    dated_looks: np.ndarray | None = None
    dated_texture: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def power(self) -> np.ndarray:
        return trace(self.layout, self.means)

    @property
    def matrices(self) -> np.ndarray:
        return self.layout.to_matrices(self.means.T)

    def __getitem__(self, order: np.ndarray) -> Classes:
        columns = {name: c for name, c in vars(self).items() if isinstance(c, np.ndarray)}
        return replace(self, **{name: c[order] for name, c in columns.items()})

    def each_date(self) -> list[Classes]:
        """The classes on each date of their histories. One that lacks it takes its usual mean."""
        means, counts, looks = self.dated_means, self.dated_counts, self.dated_looks
        assert means is not None
        assert counts is not None
        assert looks is not None
        means, texture = np.where(np.isnan(means), self.means[:, None], means), self.dated_texture
        return [
            Classes(
                self.layout,
                counts[:, date],
                means[:, date],
                looks[:, date],
                self.looks_interval,
                None if texture is None else texture[:, date],
            )
            for date in range(means.shape[1])
        ]

    def log_joints(self, scale: float) -> Coefficients:
        """ln p(C, class), for features that were divided by `scale`."""
        shares = np.log(np.maximum(self.counts / self.counts.sum(), 1e-30))
        if self.dates is None:
            return self._log_densities(scale, shares)
        dates = [own._log_densities(scale, 0) for own in self.each_date()]
        tail = None if self.texture is None else np.array([own.tail for own in dates])
        return Coefficients(np.array([own.linear for own in dates]), tail, shares)

    def _log_densities(self, scale: float, offset: np.ndarray | float) -> Coefficients:
        g, means, looks = Normaliser(self.layout), self.means / scale, self.looks
        weights = looks[:, None] * trace_weights(self.layout, means)
        constant = g(looks) + looks * (self.layout.dim - log_det(self.layout, means))
        constant += offset
        if self.texture is None:
            return Coefficients(np.column_stack([-weights, constant, looks - g.block_size]))
        shape, texture = self.layout.dim * looks, self.texture
        constant += gammaln(texture + shape) - gammaln(texture) - shape * np.log(texture)
        linear = np.column_stack([weights / texture[:, None], constant, looks - g.block_size])
        return Coefficients(linear, texture + shape)
