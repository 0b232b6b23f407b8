"""What each family of methods carries from pass to pass, and its form in a checkpoint."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from vbwmm_dask.classifiers.saved.model_file import mechanisms_in
from vbwmm_dask.core.layout import VALID
from vbwmm_dask.core.options import MAX_CLASSES
from vbwmm_dask.io.storage.documents import numbers_in
from vbwmm_dask.kernels.reservoir import Reservoir
from vbwmm_dask.kernels.ve_step.interface import Coefficients, Sums
from vbwmm_dask.model.point_mixture import PointMixture
from vbwmm_dask.model.posterior import Posterior, Prior
from vbwmm_dask.model.statistics import Statistics
from vbwmm_dask.model.wishart import Normaliser
from vbwmm_dask.search.levels import Covers
from vbwmm_dask.search.rare import rare_covers


@dataclass(frozen=True)
class Variational:
    """The state of a `VBWMM` fit: the posterior, and the bounds reached on the sample.

    Without `covers`, each of its components is a class. `shift` is how far the last iteration moved
    the components, in nats per pixel and date. A fit that release 0.1.0 began has `first_rules`
    for thin lines, rare covers and its end, so that it ends as it would have.
    """

    posterior: Posterior
    sample_bounds: tuple[float, ...]
    covers: Covers | None = None
    needs_outlier_scan: bool = False
    shift: float | None = None
    first_rules: bool = False

    @property
    def n_classes(self) -> int:
        return self.posterior.n_classes

    def without_empty(self, sums: Sums, fewest: int) -> tuple[Variational, Sums]:
        """Drop the components that a VE step left empty, down to `fewest`, and their `sums`."""
        posterior, sums, kept = self.posterior.without_empty(sums, fewest)
        return replace(self, posterior=posterior, covers=self.covers and self.covers.of(kept)), sums

    def with_rare_covers(self, outliers: Reservoir, blur: int) -> Variational:
        """With a further component for each rare cover among the scene's `outliers`."""
        old, share = self.posterior, outliers.count / max(outliers.n_valid, 1)
        new = rare_covers(old, outliers.values.astype(float), share, blur, self.first_rules)
        if new.n_classes == old.n_classes:
            return replace(self, needs_outlier_scan=False)
        # Where the levels are too coarse for a rare cover, it goes with the nearest component.
        nearest = old.divergences(new.known_means[:, old.n_classes :]).argmin(axis=1)
        covers = self.covers and self.covers.of(np.append(np.arange(old.n_classes), nearest))
        # No iteration has shown yet where a new component settles. That one scans again, as the
        # new cover's pixels may have crowded a smaller one out of the outliers' sample.
        again = not self.first_rules and outliers.count > len(outliers.values)
        return replace(self, posterior=new, covers=covers, needs_outlier_scan=again, shift=None)

    def encode(self) -> dict[str, Any]:
        """A checkpoint has a row for each date and component, and `pixels` only for a series."""
        posterior, covers = self.posterior, self.covers
        return {
            "statistics": vars(posterior.statistics.map(np.concatenate)),
            "prior_means": np.concatenate(posterior.prior_means),
            "beta0": np.concatenate(posterior.beta0),
            "pixels": posterior.counts if len(posterior.means) > 1 else None,
            "sample_bounds": self.sample_bounds,
            "covers": covers and {"owners": covers.assignments, "automatic": covers.automatic},
            "is_surveyed": not self.needs_outlier_scan,
            "shift": self.shift,
            "first_rules": self.first_rules,
        }

    @classmethod
    def decode(cls, prior: Prior, saved: dict[str, Any], n_dates: int = 1) -> Variational:
        prior_means = numbers_in(saved, "prior_means", -1, prior.layout.n_planes)
        counts = numbers_in(saved["statistics"], "count", -1, low=0, high=1e15)
        if saved.get("pixels") is not None:
            counts = numbers_in(saved, "pixels", -1, low=0)
        n_components = len(counts)
        _check_count(n_components)
        if len(prior_means) != n_dates * n_components:
            raise ValueError("its components do not have the scene's dates")
        columns = (
            numbers_in(saved["statistics"], f.name, *prior_means.shape[: 1 + (f.name == "planes")])
            for f in fields(Statistics)
        )
        statistics = Statistics(*(np.array(np.split(rows, n_dates)) for rows in columns))
        prior_means = prior_means.reshape(statistics.planes.shape)
        # This raises a ValueError unless every mean is positive definite.
        means = np.stack([prior_means, prior.beta0 * prior_means + statistics.planes])
        np.linalg.cholesky(prior.layout.to_matrices(means.T))
        sample_bounds = tuple(numbers_in(saved, "sample_bounds", -1).tolist())
        covers = None
        if (section := saved.get("covers")) is not None:
            assignments = numbers_in(section, "owners", -1, n_components, low=0, high=MAX_CLASSES)
            automatic = numbers_in(section, "automatic", low=0, high=len(assignments) - 1)
            covers = Covers(assignments.astype(int), int(automatic))
        beta0 = None
        if "beta0" in saved:
            beta0 = numbers_in(saved, "beta0", n_dates * n_components, low=1, high=1e16)
            beta0 = beta0.reshape(n_dates, -1)
        posterior = Posterior.from_statistics(prior, statistics, counts, prior_means, beta0)
        shift = None if saved.get("shift") is None else float(numbers_in(saved, "shift", low=0))
        needs_scan, first_rules = not saved.get("is_surveyed", True), saved.get("first_rules", True)
        return cls(posterior, sample_bounds, covers, needs_scan, shift, bool(first_rules))


@dataclass(frozen=True)
class PointEstimate:
    """`rule` labelled the pixels in the last pass, and `mixture` is what they then added up to."""

    mixture: PointMixture
    rule: Coefficients

    @property
    def n_classes(self) -> int:
        return len(self.mixture)

    def after_pass(self, rule: Coefficients, sums: np.ndarray) -> PointEstimate:
        """Classes that the pass left empty are gone."""
        kept = sums[:, VALID] >= min(0.5, sums[:, VALID].max())
        return PointEstimate(self.mixture.refitted(sums[kept], 0), rule[kept])

    def encode(self) -> dict[str, Any]:
        rule = self.rule
        return {"rule": rule.linear[0], "mechanisms": rule.mechanisms, "sums": self.mixture.sums}

    @classmethod
    def decode(cls, g: Normaliser, shared_looks: bool, saved: dict[str, Any]) -> PointEstimate:
        sums = numbers_in(saved, "sums", -1, g.layout.n_planes + 2)
        _check_count(len(sums))
        if sums[:, [*g.layout.diagonal, VALID]].min() <= 0:
            raise ValueError("a class is empty")
        linear = numbers_in(saved, "rule", *sums.shape)[None]
        rule = Coefficients(linear, mechanisms=mechanisms_in(saved, g.layout, len(sums)))
        return cls(PointMixture(g, sums, shared_looks), rule)


def _check_count(n_classes: int) -> None:
    if not 1 <= n_classes <= MAX_CLASSES:
        raise ValueError(f"it has {n_classes} classes")
