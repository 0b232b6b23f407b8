"""Group segments into covers, for every count, by lowering one energy.

The energy is the loss of a full-covariance Gaussian mixture on the segments' log matrices, plus a
Potts term between neighbours, in nats per pixel. Mean-field steps lower it at one count. Merges
and splits carry the best grouping of each count to the next.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array, eye_array

from vbwmm_dask.kernels import groups
from vbwmm_dask.kernels.simd.image import aligned_zeros, round_up
from vbwmm_dask.kernels.simd.vector import LANES
from vbwmm_dask.kernels.ve_step.tile import BITS_PER_NAT
from vbwmm_dask.search import constants
from vbwmm_dask.search.coordinates import series_shrinkage, with_field_noise
from vbwmm_dask.search.kmeans import group_sums, kmeans
from vbwmm_dask.search.segments import Segments

_FIRST_STEPS, _STEPS_PER_MOVE = 10, 3


@dataclass(frozen=True)
class Grouping:
    """`shares` is (group, segment), and `touching` how much of each group sees each other."""

    shares: np.ndarray
    moments: np.ndarray
    touching: np.ndarray
    energy: float

    def __len__(self) -> int:
        return len(self.shares)


def group_segments(segments: Segments, n_groups: int, seed: int) -> list[Grouping]:
    """The best grouping that was found for each count, from 1 to at most `n_groups`."""
    energy = _Energy(segments)
    labels = kmeans(segments.points, segments.area, n_groups, np.random.default_rng(seed))
    best = [energy.settled(np.eye(labels.max() + 1, dtype=np.float32)[:, labels], _FIRST_STEPS)]
    while len(best[0]) > 1:
        best.insert(0, energy.merged(best[0]))
    merged = list(best)
    for n in range(1, min(len(best), constants.SPLIT_LEVELS)):
        best[n] = min(best[n], energy.split(best[n - 1]), key=lambda found: found.energy)
    for n in reversed(range(1, len(best))):
        if best[n] is not merged[n]:
            best[n - 1] = min(best[n - 1], energy.merged(best[n]), key=lambda found: found.energy)
    return best


class _Energy:
    """Works on moments (..., m): the weight, then the coordinates, then their products."""

    def __init__(self, segments: Segments) -> None:
        self.weights = (segments.area / segments.area.sum()).astype(np.float32)
        points = segments.points - self.weights @ segments.points
        if not segments.is_series:
            points = _whitened(points, segments.borders, constants.SHRINKAGE)
        else:
            points = with_field_noise(_whitened(points, segments.borders, series_shrinkage(points)))
        self.near = _ties(points, segments.borders)
        self.points = (points + constants.SMOOTHING * (self.near @ points)) / (
            1 + constants.SMOOTHING
        )
        self.dim = dim = points.shape[1]
        first, second = np.triu_indices(dim)
        products = self.points[:, first] * self.points[:, second]
        powers = np.column_stack([np.ones(len(points)), self.points, products])
        # Without zeros up to this width, the compiled loop would end with single values.
        self._wide = np.zeros((len(points), round_up(powers.shape[1], 2 * LANES)))
        self.weighted = self._wide[:, : powers.shape[1]]
        self.weighted[:] = powers * self.weights[:, None]
        # A little of every segment, so that an empty group has a mean.
        self._trace = 1e-9 * self.weighted.sum(axis=0)
        self.square = np.zeros((dim, dim), int)
        self.square[first, second] = self.square[second, first] = 1 + dim + np.arange(len(first))
        self._padded = np.ones((round_up(len(points), 4), 1 + dim), np.float32)
        self._padded[: len(points), 1:] = self.points
        self._nearby, self._ties = self.near @ self.points, groups.Rows.of(self.near)

    def settled(self, shares: np.ndarray, n_steps: int) -> Grouping:
        n_groups, n = shares.shape
        own = aligned_zeros(len(self._padded), round_up(n_groups, LANES))
        own[:n, :n_groups], (masses, gaps) = shares.T, np.empty((2, n))
        for _ in range(n_steps):
            maps, offsets = self._scoring(self._moments(own[:n], n_groups))
            own = self._around(own, constants.COUPLING * BITS_PER_NAT)
            groups.subtract_squares(self._padded, maps, own)
            groups.softmax(own[:n], offsets, masses, gaps)
        shares, moments = own[:n, :n_groups].T, self._moments(own[:n], n_groups)
        touching = shares * self.weights @ self._around(own, 1)[:n, :n_groups]
        entropy = (np.log(masses) - gaps / BITS_PER_NAT) @ self.weights
        disagreement = constants.COUPLING / 2 * (1 - np.trace(touching))
        energy = self._loss(moments).sum() + disagreement - entropy
        return Grouping(shares, moments, touching, float(energy))

    def merged(self, old: Grouping) -> Grouping:
        """With the two groups joined whose union raises the energy least."""
        (first, second), own = np.triu_indices(len(old), 1), self._loss(old.moments)
        cost = self._loss(old.moments[first] + old.moments[second]) - own[first] - own[second]
        cost -= constants.COUPLING / 2 * (old.touching + old.touching.T)[first, second]
        kept, gone = first[cost.argmin()], second[cost.argmin()]
        shares = np.delete(old.shares, gone, axis=0)
        shares[kept] += old.shares[gone]
        return self.settled(shares, _STEPS_PER_MOVE)

    def split(self, old: Grouping) -> Grouping:
        """With the group halved, across its longest axis, whose halves lower the energy most."""
        labels, (mean, spread) = old.shares.argmax(axis=0), self._gaussians(old.moments)
        axis = np.linalg.eigh(spread)[1][..., -1]
        # An eigenvector's sign is arbitrary, and must not decide which half comes first.
        axis *= np.sign(axis.sum(axis=1, keepdims=True))
        side = ((self._nearby - mean[labels]) * axis[labels]).sum(axis=1) > 0
        halves = group_sums(2 * labels + side, self.weighted, 2 * len(old)) + self._trace
        gain = self._loss(halves[::2] + halves[1::2]) - self._loss(halves).reshape(-1, 2).sum(1)
        across = np.abs(side - self.near @ side) * self.weights
        chosen = (gain - constants.COUPLING / 4 * np.bincount(labels, across, len(old))).argmax()
        shares = np.vstack([old.shares, old.shares[chosen] * side])
        shares[chosen] *= ~side
        return self.settled(shares, 2 * _STEPS_PER_MOVE)

    def _moments(self, shares: np.ndarray, n_groups: int) -> np.ndarray:
        moments = np.zeros((shares.shape[1], self._wide.shape[1]))
        groups.add_moments(shares, self._wide, moments)
        return moments[:n_groups, : len(self._trace)] + self._trace

    def _around(self, shares: np.ndarray, factor: float) -> np.ndarray:
        """A multiple of the mean share in the rings around each segment."""
        around = shares
        for ring in range(constants.REACH):
            if ring:
                around += shares
            inner, around = around, np.empty_like(shares)
            around[len(self.points) :] = 0
            groups.multiply(self._ties, inner, around)
        around *= float(factor / constants.REACH)
        return around

    def _scoring(self, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The groups' log densities in bits, as an offset less the square of an affine map.

        Unlike the expanded quadratic, this suits float32 however far apart the covers are.
        """
        (mean, spread), n = self._gaussians(moments), len(moments)
        whiten = np.linalg.inv(np.linalg.cholesky(spread))
        cost = constants.FLOOR * (whiten**2).sum(axis=(1, 2)) / 2
        cost -= np.log(np.diagonal(whiten, 0, 1, 2)).sum(axis=1)
        maps = aligned_zeros(self.dim, 1 + self.dim, round_up(n, LANES))
        affine = np.concatenate([-whiten @ mean[..., None], whiten], axis=2)
        maps[..., :n] = np.moveaxis(affine, 0, -1) * np.sqrt(BITS_PER_NAT / 2)
        offsets = np.full(maps.shape[-1], -np.inf, np.float32)
        offsets[:n] = -cost * BITS_PER_NAT
        return maps, offsets

    def _gaussians(self, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means = moments / moments[:, :1]
        mean = means[:, 1 : 1 + self.dim]
        spread = means[:, self.square] - mean[:, None] * mean[..., None]
        return mean, spread + constants.FLOOR * np.eye(self.dim)

    def _loss(self, moments: np.ndarray) -> np.ndarray:
        return moments[:, 0] * np.linalg.slogdet(self._gaussians(moments)[1])[1] / 2


def _whitened(points: np.ndarray, borders: coo_array, shrinkage: float) -> np.ndarray:
    """In units of the scene's own noise: the smaller half of the steps between neighbours."""
    steps = points[borders.row] - points[borders.col] if borders.nnz else points
    sizes = (steps**2).sum(axis=1)
    small = steps[sizes <= np.median(sizes)]
    noise = small.T @ small / (2 * len(small))
    noise += (shrinkage * noise.diagonal().mean() + 1e-8) * np.eye(len(noise))
    return points @ np.linalg.inv(np.linalg.cholesky(noise)).T


def _ties(points: np.ndarray, borders: coo_array) -> csr_array:
    """Each segment's neighbours, weighted by border and likeness. The weights sum to 1."""
    sizes = ((points[borders.row] - points[borders.col]) ** 2).sum(axis=1)
    typical = np.median(sizes) + 1e-9 if len(sizes) else 1
    likeness = borders.data / (1 + constants.CONTRAST * sizes / typical)
    ties = coo_array((likeness, borders.coords), borders.shape)
    # A segment without neighbours sees itself.
    ties = (ties + ties.T + 1e-12 * eye_array(len(points))).tocsr()
    return csr_array(diags_array(1 / ties.sum(axis=1)) @ ties, dtype=np.float32)
