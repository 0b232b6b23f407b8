"""One grouping of the components for every number of classes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vbwmm_dask.model.posterior import Posterior
from vbwmm_dask.search.redundant import distinct, have_low_weight, nearest_retained


@dataclass(frozen=True)
class Covers:
    """`assignments` (level, component) gives every component a group, coarse levels first.

    A group may have no component. `automatic` is the level to take when no count is asked for.
    """

    assignments: np.ndarray
    automatic: int

    def of(self, components: np.ndarray) -> Covers:
        """For a new list of components, each of which takes the groups of one of the old."""
        return replace(self, assignments=self.assignments[:, components])

    def by_count(
        self, posterior: Posterior, first_rules: bool = False
    ) -> tuple[dict[int, np.ndarray], int]:
        """The groupings by their number of classes, and the automatic number.

        The sample can miss a rare cover. Those come directly after the automatic level's classes,
        which then includes them. For `first_rules`, see `distinct`.
        """
        posterior = posterior.unanchored()
        # A component that ended with next to no pixels must not hold a class open.
        is_light = have_low_weight(posterior, first_rules)
        kept, nearest = np.flatnonzero(~is_light), nearest_retained(posterior, is_light)
        rare = distinct(posterior.select(kept), first_rules)
        coarse, fine = np.split(self.assignments[:, kept], [self.automatic + 1])
        rows = [_set_apart(row, rare) for row in fine]
        automatic = [_set_apart(coarse[-1], rare[:n]) for n in range(len(rare) + 1)]
        rows += [*(_set_apart(row, rare[:0]) for row in coarse), *automatic]
        return {row.max() + 1: row[nearest] for row in rows}, int(automatic[-1].max()) + 1


def _set_apart(assignments: np.ndarray, components: np.ndarray) -> np.ndarray:
    """With a group for each of `components`, and the groups numbered without gaps."""
    assignments = assignments.copy()
    assignments[components] = assignments.max() + 1 + np.arange(len(components))
    return np.unique(assignments, return_inverse=True)[1]
