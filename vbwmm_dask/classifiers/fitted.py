"""The outcome of a fit, whichever method made it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vbwmm_dask.analysis.preparation import Prepared
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.kernels.features.pipeline import Recipe
from vbwmm_dask.kernels.ve_step.passes import Rule
from vbwmm_dask.model.classes import Classes
from vbwmm_dask.model.pooling import bands, pooled
from vbwmm_dask.search.nesting import nested_levels


@dataclass(frozen=True)
class FitHistory:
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
    multilook: tuple[int, int]
    looks_range: tuple[float, float]
    # The orbit's direction on each date of a series, or "". Empty if none is known.
    directions: tuple[str, ...] = ()


@dataclass(frozen=True)
class Fitted:
    """What labels a scene, and what describes the classes. Features are planes / `scale`.

    The rule scores `components`, and each of `classes` is a group of them. Row n − 1 of `levels`
    gives each component its group, of n.
    """

    recipe: Recipe
    scale: float
    rule: Rule
    classes: Classes
    components: Classes
    levels: np.ndarray
    history: FitHistory
    scene: SceneFacts
    # The names and layouts of the fitted dask arrays, which need no second check. Not saved.
    checked: frozenset[tuple[str, Layout]] = frozenset()

    @classmethod
    def of(
        cls,
        prepared: Prepared,
        rule: Rule,
        components: Classes,
        history: FitHistory,
        n_repaired: int,
        levels: np.ndarray | None = None,
    ) -> Fitted:
        """With each component as a class, by rising power."""
        n_pixels = prepared.n_pixels
        n_valid = min(round(components.counts.sum()), n_pixels)
        counts = n_valid, n_pixels - n_valid, n_repaired
        seen = prepared.multilook, prepared.looks_range
        by_date = zip(*(scene.metadata.directions for scene in prepared.scenes), strict=False)
        shared = tuple(own[0] if len({*own}) == 1 else "" for own in by_date)
        directions = shared if prepared.dates and any(shared) else ()
        facts = SceneFacts(prepared.channels, prepared.input_looks, *counts, *seen, directions)
        order = np.argsort(components.power, kind="stable")
        rule, components = replace(rule, coefficients=rule.coefficients[order]), components[order]
        levels = nested_levels(components) if levels is None else levels[:, order]
        found = rule, components, components, levels, history
        checked = frozenset((scene.array.name, scene.layout) for scene in prepared.scenes)
        return cls(prepared.recipe, prepared.scale, *found, facts, checked)

    @property
    def assignments(self) -> np.ndarray:
        """Each component's class, from 0."""
        return np.array(self.rule.assignments or range(len(self.components)))

    def grouped(self, assignments: np.ndarray) -> Fitted:
        """With the classes that `assignments` (component,) numbers from 0, in that order."""
        rule = replace(self.rule, assignments=tuple(assignments.tolist()))
        return replace(self, rule=rule, classes=pooled(self.components, assignments))

    def cut(self, n_classes: int, is_kmeans: bool = False) -> Fitted:
        """One of the levels, with its classes by rising power."""
        if n_classes > len(self.components):
            return self._banded(n_classes, is_kmeans).cut(n_classes)
        assignments = self.levels[n_classes - 1]
        ranks = np.argsort(np.argsort(pooled(self.components, assignments).power, kind="stable"))
        return self.grouped(ranks[assignments])

    def _banded(self, n_bands: int, is_kmeans: bool) -> Fitted:
        """With more components than the fit found, by splitting the largest by power."""
        rule, is_weighted = self.rule, bool(self.recipe.similarity_radius)
        components, used, parents = bands(
            self.components, rule.coefficients, n_bands, bool(rule.prior), is_weighted, is_kmeans
        )
        levels = list(self.levels[:, parents])
        for band in np.flatnonzero(np.diff(parents, prepend=-1) == 0):
            levels.append(np.where(np.arange(n_bands) == band, len(levels), levels[-1]))
        rule = replace(rule, coefficients=used, assignments=None)
        return replace(self, rule=rule, components=components, levels=np.array(levels))
