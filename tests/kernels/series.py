"""Several dates of the same fields, and the float64 reference of a pass over them."""

from dataclasses import dataclass

import numpy as np

from tests.kernels.harness import sums_of, true_coefficients, true_scores
from tests.reference import scenes
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.kernels.features.pipeline import compute_features
from vbwmm_dask.kernels.ve_step.interface import Coefficients


@dataclass(frozen=True)
class Series:
    dates: list[scenes.Scene]
    layout: Layout
    offset: np.ndarray

    @classmethod
    def of(cls, shape, n_dates, layout, n_classes=5, texture=None):
        """Each date has its own holes. All lack one rectangle, and the second lacks its top."""
        options = {"texture": texture, "holes": 0.2, "contrast": 1.1}
        dates = [
            scenes.fields(shape, n_classes, layout.dim, layout.has_phase, seed=seed, **options)
            for seed in range(n_dates)
        ]
        dates[1 % n_dates].matrices[: shape[0] // 3] = np.nan
        return cls(dates, layout, np.linspace(-2, 0, n_classes))

    @property
    def matrices(self):
        return np.array([date.matrices for date in self.dates])

    @property
    def valid(self):
        return np.any([date.valid for date in self.dates], axis=0)

    @property
    def coefficients(self):
        own = [true_coefficients(date, self.layout) for date in self.dates]
        tail = None if own[0].tail is None else np.concatenate([c.tail for c in own])
        return Coefficients(np.concatenate([c.linear for c in own]), tail, self.offset)

    def block(self, recipe, halo=0):
        reach = (halo + recipe.halo,) * 2
        planes = np.array([self.layout.to_planes(date.matrices) for date in self.dates])
        padded = np.pad(planes, [(0, 0), (0, 0), reach, reach], constant_values=np.nan)
        return compute_features(padded, recipe, halo)

    def scores(self):
        found = np.tile(self.offset, (self.valid.sum(), 1))
        for date in self.dates:
            found[date.valid[self.valid]] += true_scores(date)
        return found

    def sums(self, responsibilities):
        return np.array(
            [sums_of(d, self.layout, responsibilities[d.valid[self.valid]]) for d in self.dates]
        )
