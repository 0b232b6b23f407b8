"""The outcome of a fit, whichever method made it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from vbwmm_dask.analysis.preparation import Prepared
from vbwmm_dask.kernels.features import Recipe
from vbwmm_dask.kernels.passes import Rule
from vbwmm_dask.kernels.tile import Coefficients
from vbwmm_dask.model.classes import Classes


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

    @classmethod
    def of(
        cls, prepared: Prepared, rule: Rule, classes: Classes, history: History, n_repaired: int
    ) -> Fitted:
        n_pixels = math.prod(prepared.pixels.shape)
        n_valid = min(round(classes.counts.sum()), n_pixels)
        counts = n_valid, n_pixels - n_valid, n_repaired
        facts = SceneFacts(prepared.channels, prepared.input_looks, *counts)
        return cls(prepared.recipe, prepared.scale, rule, classes, history, facts)

    def by_rising_power(self) -> Fitted:
        order, used = np.argsort(self.classes.power, kind="stable"), self.rule.coefficients
        ordered = Coefficients(used.linear[order], None if used.tail is None else used.tail[order])
        rule = replace(self.rule, coefficients=ordered)
        return replace(self, rule=rule, classes=self.classes[order])
