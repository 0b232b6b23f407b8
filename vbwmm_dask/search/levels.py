"""One grouping of the components for every number of classes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vbwmm_dask.model.posterior import Posterior
from vbwmm_dask.search import constants


@dataclass(frozen=True)
class Covers:
    """Each row of `owners` gives every component a group, coarse rows first.

    A group may have no component. `automatic` is the row to take when no count is asked for.
    """

    owners: np.ndarray
    automatic: int

    def of(self, components: np.ndarray) -> Covers:
        return replace(self, owners=self.owners[:, components])

    def by_count(self, posterior: Posterior) -> tuple[dict[int, np.ndarray], int]:
        """The groupings by their number of classes, and the automatic number.

        Rare covers save too little energy to earn a class, so they come directly after the
        automatic level's, which then includes them.
        """
        rare = distinct(posterior)
        coarse, fine = self.owners[: self.automatic + 1], self.owners[self.automatic + 1 :]
        rows = [_set_apart(row, rare) for row in fine]
        automatic = [_set_apart(coarse[-1], rare[:n]) for n in range(len(rare) + 1)]
        rows += [*(_set_apart(row, rare[:0]) for row in coarse), *automatic]
        return {row.max() + 1: row for row in rows}, int(automatic[-1].max()) + 1


def distinct(posterior: Posterior) -> np.ndarray:
    """The tight components that are unlike all others, the largest first."""
    apart = posterior.divergences(posterior.dated_means)
    np.fill_diagonal(apart, np.inf)
    is_tight = posterior.scatter < constants.LOOSEST * posterior.usual_scatter
    found = np.flatnonzero(is_tight & (apart.min(axis=1) > constants.DISTINCT))
    return found[np.argsort(-posterior.counts[found], kind="stable")]


def _set_apart(owners: np.ndarray, components: np.ndarray) -> np.ndarray:
    """With a group for each of `components`, and the groups numbered without gaps."""
    owners = owners.copy()
    owners[components] = owners.max() + 1 + np.arange(len(components))
    return np.unique(owners, return_inverse=True)[1]
