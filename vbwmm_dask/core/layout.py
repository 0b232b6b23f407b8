"""How a scene's Hermitian matrices are held as real planes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

Basis = Literal["covariance", "coherency", "intensity"]
BASES: tuple[Basis, ...] = ("covariance", "coherency", "intensity")
MAX_DIM = 4
# A pixel's features are its matrix planes, then 1 if it is valid, then ln|C|.
VALID, LOG_DET = -2, -1

_HALF = np.sqrt(0.5)
# U of T = U C Uᴴ. Dual-pol has none: a C2 is rarely the HH/VV pair that a T2 is made from.
PAULI_FROM_LEXICOGRAPHIC = {
    3: _HALF * np.array([[1, 0, 1], [1, 0, -1], [0, np.sqrt(2), 0]], dtype=complex),
    4: _HALF * np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0], [0, 1j, -1j, 0]]),
}


@dataclass(frozen=True)
class Layout:
    """The basis and size of a scene's matrices.

    Planes follow the upper triangle row by row, as PolSARpro's files do: 11, 12 real,
    12 imaginary, ..., 22, and so on. Intensity-only data has just the diagonal.
    """

    basis: Basis
    dim: int

    @property
    def name(self) -> str:
        """The customary short name: C3, T4, or I2 for two intensities."""
        return {"covariance": "C", "coherency": "T", "intensity": "I"}[self.basis] + str(self.dim)

    @property
    def has_phase(self) -> bool:
        return self.basis != "intensity"

    @property
    def elements(self) -> list[tuple[int, int, bool]]:
        """Row, column and whether it is the imaginary part, for each plane."""
        elements = []
        for row in range(self.dim):
            elements.append((row, row, False))
            for col in range(row + 1, self.dim if self.has_phase else 0):
                elements += [(row, col, False), (row, col, True)]
        return elements

    @property
    def n_planes(self) -> int:
        return self.dim**2 if self.has_phase else self.dim

    @property
    def diagonal(self) -> list[int]:
        """The planes that hold the diagonal."""
        return [plane for plane, (row, col, _) in enumerate(self.elements) if row == col]

    @property
    def plane_names(self) -> list[str]:
        """T11, T12_real, T12_imag, ..."""
        return [
            f"{self.name[0]}{row + 1}{col + 1}"
            + ("" if row == col else "_imag" if imaginary else "_real")
            for row, col, imaginary in self.elements
        ]

    def to_planes(self, matrices: np.ndarray, dtype: type = np.float32) -> np.ndarray:
        """Turn (..., d, d) matrices into (planes, ...)."""
        planes: np.ndarray = np.empty((self.n_planes, *matrices.shape[:-2]), dtype)
        for plane, (row, col, imaginary) in enumerate(self.elements):
            element = matrices[..., row, col]
            planes[plane] = element.imag if imaginary else element.real
        return planes

    def to_matrices(self, planes: np.ndarray, by_element: bool = False) -> np.ndarray:
        """Turn (planes, ...) into complex (..., d, d) matrices of the same precision.

        With `by_element`, each element's image is contiguous, so `to_planes` undoes it faster.
        """
        dtype, square = np.result_type(planes.dtype, np.complex64), (self.dim, self.dim)
        if by_element:
            matrices = np.moveaxis(np.zeros((*square, *planes.shape[1:]), dtype), (0, 1), (-2, -1))
        else:
            matrices = np.zeros((*planes.shape[1:], *square), dtype)
        for values, (row, col, imaginary) in zip(planes, self.elements, strict=True):
            part = matrices.imag if imaginary else matrices.real
            part[..., row, col] = values
            if row != col:
                part[..., col, row] = -values if imaginary else values
        return matrices

    def plane_map(self, change: np.ndarray, target: Layout) -> np.ndarray:
        """The real matrix that acts on planes as C → change · C · changeᴴ acts on matrices."""
        units = self.to_matrices(np.eye(self.n_planes))
        return target.to_planes(change @ units @ change.conj().T, np.float64)
