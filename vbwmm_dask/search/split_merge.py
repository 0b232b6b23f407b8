"""Find a mixture's classes in a sample: split what fails the test of fit, join what passes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.special import logsumexp

from vbwmm_dask.core.layout import VALID
from vbwmm_dask.model.goodness_of_fit import wishart_p_value
from vbwmm_dask.model.point_mixture import PointMixture
from vbwmm_dask.model.wishart import Normaliser, divergence_weights, log_coordinates
from vbwmm_dask.search.kmeans import chains_of, group_sums

# Fewer pixels make no class: the test's χ² law is asymptotic, and EM would shrink on to them.
_LEAST_PIXELS = 25
_EM_STEPS = 40
_EM_TOLERANCE = 1e-3
_PARTNERS = 3
# In nats, both ways. The halves of a fresh cut through a Gaussian differ by 2.5.
_DUPLICATE_DIVERGENCE = 0.5


@dataclass(frozen=True)
class SplitMerge:
    """The search on `features` (pixel, feature). A class fails if its p is below `significance`."""

    g: Normaliser
    features: np.ndarray
    shared_looks: bool
    significance: float
    max_classes: int

    def stages(self) -> Iterator[PointMixture]:
        """The mixture after each change, from one class to the result.

        All splits come before all merges, so that the two cannot undo each other for ever.
        """
        mixture = PointMixture(self.g, self.features.sum(axis=0)[None], self.shared_looks)
        yield mixture
        while len(wider := self._split(mixture)) > len(mixture):
            yield (mixture := wider)
        while len(narrower := self._merge(mixture)) < len(mixture):
            yield (mixture := narrower)

    def _split(self, mixture: PointMixture) -> PointMixture:
        """Halve every class that fails, the worst first while there is room."""
        members = list(self._expect(mixture)[0])
        p_values = [self._p_value(mixture, weights, len(mixture)) for weights in members]
        for k in np.argsort(p_values, kind="stable"):
            weights = members[k]
            has_room = len(members) < self.max_classes and weights.sum() >= 2 * _LEAST_PIXELS
            if has_room and p_values[k] < self.significance:
                side = self._side(weights)
                members[k] = weights * side
                members.append(weights * ~side)
        return self._settled(mixture, members) if len(members) > len(mixture) else mixture

    def _merge(self, mixture: PointMixture) -> PointMixture:
        """Join the two classes that pass best as one, if any do."""
        members = self._expect(mixture)[0]
        p_values = {
            pair: self._p_value(mixture, members[list(pair)].sum(axis=0), len(mixture) - 1)
            for pair in self._close_pairs(mixture)
        }
        if max(p_values.values(), default=0) < self.significance:
            return mixture
        best = [*max(p_values, key=lambda pair: p_values[pair])]
        return self._settled(mixture, [*np.delete(members, best, axis=0), members[best].sum(0)])

    def _close_pairs(self, mixture: PointMixture) -> list[tuple[int, int]]:
        """Each class with its nearest few. A small class can hide in a far one's test."""
        averages = mixture.sums / mixture.counts[:, None]
        distances = divergence_weights(self.g.layout, mixture.means) @ averages.T - mixture.spreads
        ranks = (distances + distances.T).argsort(axis=1).argsort(axis=1)
        pairs = combinations(range(len(mixture)), 2)
        return [(a, b) for a, b in pairs if min(ranks[a, b], ranks[b, a]) <= _PARTNERS]

    def _p_value(self, mixture: PointMixture, weights: np.ndarray, n_classes: int) -> float:
        is_given = self.shared_looks and n_classes > 1
        looks = float(mixture.looks[0]) if is_given else None
        return wishart_p_value(self.g, self.features, weights, looks)

    def _side(self, weights: np.ndarray) -> np.ndarray:
        """A cut through a class's centre, across the axis along which it varies most."""
        centred = self._coordinates - weights @ self._coordinates / weights.sum()
        axis = np.linalg.eigh((centred.T * weights) @ centred)[1][:, -1]
        return centred @ axis > 0

    @cached_property
    def _coordinates(self) -> np.ndarray:
        return log_coordinates(self.g.layout, self.features[:, :VALID])

    def _expect(self, mixture: PointMixture) -> tuple[np.ndarray, float]:
        """Responsibilities (class, pixel), and the mean log-likelihood."""
        scores = mixture.log_joints() @ self.features.T
        totals = logsumexp(scores, axis=0)
        return np.exp(scores - totals), float(totals.mean())

    def _settled(self, mixture: PointMixture, members: list[np.ndarray]) -> PointMixture:
        """EM from these responsibilities."""
        responsibilities, before = np.array(members), -np.inf
        for _ in range(_EM_STEPS):
            mixture = mixture.refitted(responsibilities @ self.features, _LEAST_PIXELS)
            responsibilities, likelihood = self._expect(mixture)
            if abs(likelihood - before) < _EM_TOLERANCE:
                break
            before = likelihood
        return _without_duplicates(mixture)


def _without_duplicates(mixture: PointMixture) -> PointMixture:
    """Join classes that EM has drawn together.

    A class with more looks than the shared number fails however it is cut, and its halves slide
    back on to each other.
    """
    scores = mixture.log_densities() @ (mixture.sums / mixture.counts[:, None]).T
    losses = scores.diagonal() - scores
    groups = chains_of(losses + losses.T < _DUPLICATE_DIVERGENCE)
    return mixture.refitted(group_sums(groups, mixture.sums))
