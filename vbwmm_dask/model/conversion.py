"""The basis that a fit works in, and the changes that take a scene's planes there."""

import numpy as np

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.layout import PAULI_FROM_LEXICOGRAPHIC, Layout


def working_layout(layout: Layout) -> Layout:
    """Quad-pol matrices are held as coherency, so that C3 and T3 give the same map."""
    is_quad = layout.has_phase and layout.dim in PAULI_FROM_LEXICOGRAPHIC
    return Layout("coherency", layout.dim) if is_quad else layout


def plane_change(source: Layout, target: Layout) -> np.ndarray:
    """The matrix that takes planes of `source` to planes of `target`.

    It changes the basis, drops a 4×4 matrix's HV − VH channel, or keeps only the intensities.
    """
    if source == target or source.dim == target.dim == 1:
        return np.eye(source.n_planes)
    change = np.eye(source.dim, dtype=complex)
    if working_layout(source) != source and target.has_phase:
        change = PAULI_FROM_LEXICOGRAPHIC[source.dim]
    if target.has_phase and working_layout(source).basis == "coherency" and target.dim >= 3:
        if target.dim <= source.dim:
            back = np.eye(target.dim)
            if target.basis == "covariance":
                back = PAULI_FROM_LEXICOGRAPHIC[target.dim].conj().T
            return source.plane_map(back @ change[: target.dim], target)
    elif (source.basis, target.basis, source.dim) == ("covariance", "intensity", target.dim):
        return source.plane_map(change, target)
    raise InputError(
        f"The model was fitted to {target.name} matrices, and this scene holds {source.name}. "
        "Fit a model to a scene of this type."
    )
