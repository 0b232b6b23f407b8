"""Accuracy and area from a stratified random sample, with the map's classes as strata.

Equations are those of Olofsson and others (2014), Remote Sensing of Environment 148, 42-57.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

Z_95 = 1.96


@dataclass(frozen=True, eq=False)
class Estimates:
    """`areas` (mapped class, true class) is the error matrix, and `variances` those of its cells.

    A mapped class without points has NaN areas, and one with a single point NaN variances.
    """

    areas: np.ndarray
    variances: np.ndarray

    @classmethod
    @np.errstate(invalid="ignore", divide="ignore")
    def of(
        cls,
        mapped: np.ndarray,
        true: np.ndarray,
        weights: np.ndarray,
        mapped_areas: np.ndarray,
        n_pixels: np.ndarray,
    ) -> Estimates:
        """From each point's two class indexes and pixel area, and each mapped class's size."""
        classes = np.arange(len(mapped_areas))
        is_in, is_true = (indexes[:, None] == classes for indexes in (mapped, true))
        n_points = is_in.sum(axis=0)[:, None]
        parts = is_in * weights[:, None] / (weights @ is_in)
        shares = parts.T @ is_true
        # With pixels of one size this is p (1 - p) / (n - 1), as in Eq. (6).
        variances = (parts**2).T @ (is_true - shares[mapped]) ** 2 * n_points / (n_points - 1)
        shares[n_points[:, 0] == 0] = np.nan
        shares[n_pixels == 0] = 0
        variances[n_points[:, 0] == 0] = np.nan
        variances[n_points[:, 0] >= n_pixels] = 0
        return cls(mapped_areas[:, None] * shares, mapped_areas[:, None] ** 2 * variances)

    def __add__(self, other: Estimates) -> Estimates:
        """Of two maps together, each with a sample of its own."""
        return Estimates(self.areas + other.areas, self.variances + other.variances)

    def overall_accuracy(self) -> tuple[float, float]:
        """Eqs. (1) and (5). Here and below, the second result is the margin of a 95% interval."""
        total = self.areas.sum()
        return float(self.areas.trace() / total), float(_margin(self.variances.trace()) / total)

    @np.errstate(invalid="ignore")
    def users_accuracy(self) -> tuple[np.ndarray, np.ndarray]:
        """Eqs. (2) and (6)."""
        mapped = self.areas.sum(axis=1)
        return self.areas.diagonal() / mapped, _margin(self.variances.diagonal()) / mapped

    @np.errstate(invalid="ignore")
    def producers_accuracy(self) -> tuple[np.ndarray, np.ndarray]:
        """Eqs. (3) and (7)."""
        true, own = self.areas.sum(axis=0), self.variances.diagonal()
        accuracy, others = self.areas.diagonal() / true, (self.variances - np.diag(own)).sum(axis=0)
        return accuracy, _margin((1 - accuracy) ** 2 * own + accuracy**2 * others) / true

    def true_areas(self) -> tuple[np.ndarray, np.ndarray]:
        """Eqs. (9) to (11)."""
        return self.areas.sum(axis=0), _margin(self.variances.sum(axis=0))


def _margin(variance: np.ndarray) -> np.ndarray:
    return Z_95 * np.sqrt(variance)
