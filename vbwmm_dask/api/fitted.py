"""The outcome of a fit, whichever method made it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vbwmm_dask.core.layout import Layout
from vbwmm_dask.kernels.features import Recipe
from vbwmm_dask.kernels.passes import Rule
from vbwmm_dask.kernels.tile import Coefficients
from vbwmm_dask.model.wishart import trace


@dataclass(frozen=True)
class Classes:
    """A row per class. `means` are planes of `layout`, in the scene's units."""

    layout: Layout
    counts: np.ndarray
    means: np.ndarray
    looks: np.ndarray
    looks_interval: np.ndarray | None = None
    texture: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def power(self) -> np.ndarray:
        return trace(self.layout, self.means)

    @property
    def matrices(self) -> np.ndarray:
        return self.layout.to_matrices(self.means.T)

    def __getitem__(self, order: np.ndarray) -> Classes:
        columns = (self.counts, self.means, self.looks, self.looks_interval, self.texture)
        return Classes(self.layout, *(None if c is None else c[order] for c in columns))  # type: ignore[arg-type]


@dataclass(frozen=True)
class History:
    """How the fit went. Bounds are in nats per valid pixel, and empty if the method has none."""

    n_iter: int
    converged: bool
    lower_bounds: tuple[float, ...] = ()
    sample_bounds: tuple[float, ...] = ()


@dataclass(frozen=True)
class SceneFacts:
    """What the fit found out about its scene."""

    channels: tuple[str, ...]
    input_looks: float
    n_valid: int
    n_masked: int
    n_repaired: int


@dataclass(frozen=True)
class Fitted:
    """What labels a scene, and what describes the classes. Features are planes / `scale`."""

    recipe: Recipe
    scale: float
    rule: Rule
    classes: Classes
    history: History
    scene: SceneFacts

    def by_rising_power(self) -> Fitted:
        order, used = np.argsort(self.classes.power, kind="stable"), self.rule.coefficients
        ordered = Coefficients(used.linear[order], None if used.tail is None else used.tail[order])
        rule = replace(self.rule, coefficients=ordered)
        return replace(self, rule=rule, classes=self.classes[order])
