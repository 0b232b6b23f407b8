"""Guess each class's dominant scattering mechanism from its mean matrix, as a hint in legends."""

import numpy as np

from vbwmm_dask.core.layout import Layout
from vbwmm_dask.model.classes import Classes
from vbwmm_dask.model.conversion import plane_change, working_layout
from vbwmm_dask.model.decomposition import entropy_anisotropy_alpha, zone_of

SURFACE, VOLUME, DOUBLE_BOUNCE, UNKNOWN = "surface", "volume", "double bounce", ""
MIXED = "mixed"

_DOUBLE_BOUNCE_ZONES = (0, 3, 6)
_SURFACE_ZONES = (2, 5)
# Canopies return about -6 dB in the cross-polar channel, and bare ground less than -10 dB.
_DEPOLARISED = 0.16
# Fractions of the canopy's power. Calm water shows the receiver's noise, which is depolarised too.
# With few channels nothing else tells it from a canopy, so the bar is higher.
_DARK_QUAD_POL, _DARK_FEW_CHANNELS = 0.1, 1 / 3
# Between that and this, a class may be a thin crop, but also a rough sea or the blur of a coast.
_DIM_QUAD_POL, _DIM_FEW_CHANNELS = 0.25, 0.5
# As a multiple of the canopy's power. Only walls and trunks are this much brighter.
_BRIGHT = 2.0


def entropy_and_alpha(classes: Classes) -> tuple[np.ndarray, np.ndarray]:
    """H and α in degrees of each class's mean. α is NaN where the data has no phase."""
    entropy, _, alpha = entropy_anisotropy_alpha(*_in_working_basis(classes))
    return entropy, alpha


def mechanisms_of(classes: Classes, components: Classes | None = None) -> list[str]:
    """A hint for each class. One channel gives none.

    Power is judged against the canopy's, which is sought among the `components` if they are given.
    """
    among = components or classes
    if classes.layout.dim == 1:
        return [UNKNOWN] * len(classes)
    is_quad = classes.layout.has_phase and classes.layout.dim > 2
    hints, known = (_quad_pol(c) if is_quad else _few_channels(c, among) for c in (classes, among))
    limits = (_DARK_QUAD_POL, _DIM_QUAD_POL) if is_quad else (_DARK_FEW_CHANNELS, _DIM_FEW_CHANNELS)
    # A joined city can be mixed, and far outshines the vegetation.
    canopy = _canopy_power(among, known == (VOLUME if VOLUME in known else MIXED), otherwise=0)
    darker = [(hints != SURFACE) & (classes.power < limit * canopy) for limit in limits]
    return np.select(darker, [SURFACE, MIXED], hints).tolist()


def _quad_pol(classes: Classes) -> np.ndarray:
    """Compare the volume power with what is left for odd and even bounce, then use the H/α zone.

    The volume is the largest multiple of the random-dipole coherency diag(2, 1, 1) that the
    matrix's smallest eigenvalue allows.
    """
    layout, planes = _in_working_basis(classes)
    matrices = layout.to_matrices(planes.T)[:, :3, :3]
    unit = np.linalg.eigvalsh(matrices)[:, 0]
    odd, even, cross = np.einsum("kii->ik", matrices).real
    zones = zone_of(*entropy_and_alpha(classes))
    # Streets at many angles depolarise as a canopy does, but with a higher α.
    cloud = 4 * unit * ~np.isin(zones, _DOUBLE_BOUNCE_ZONES)
    is_most = cloud > (odd + even + cross) / 2
    is_largest = cloud > np.maximum(odd, even + cross) - 2 * unit
    rules = [is_most, is_largest, np.isin(zones, _SURFACE_ZONES)]
    return np.select(rules, [VOLUME, MIXED, SURFACE], DOUBLE_BOUNCE)


def _few_channels(classes: Classes, among: Classes) -> np.ndarray:
    """Without the phase between HH and VV, only brightness tells a double bounce."""
    is_bright = classes.power > _BRIGHT * _canopy_power(among, _is_volume(among), otherwise=np.inf)
    return np.select([_is_volume(classes), is_bright], [VOLUME, DOUBLE_BOUNCE], SURFACE)


def _is_volume(classes: Classes) -> np.ndarray:
    values = np.linalg.eigvalsh(np.nan_to_num(classes.matrices))
    return values[:, 0] > _DEPOLARISED * values[:, -1]


def _canopy_power(classes: Classes, is_volume: np.ndarray, otherwise: float) -> float:
    """The reference power of vegetation: that of the volume class with the most total power."""
    if not is_volume.any():
        return otherwise
    power = classes.power[is_volume]
    return power[np.argmax(power * classes.counts[is_volume])]


def _in_working_basis(classes: Classes) -> tuple[Layout, np.ndarray]:
    layout = working_layout(classes.layout)
    return layout, np.nan_to_num(classes.means) @ plane_change(classes.layout, layout).T
