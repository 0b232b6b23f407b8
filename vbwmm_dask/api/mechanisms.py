"""A plain guess at how each class scatters, from its mean matrix."""

from __future__ import annotations

import numpy as np

from vbwmm_dask.api.fitted import Classes
from vbwmm_dask.model.conversion import plane_change, working_layout
from vbwmm_dask.model.decomposition import entropy_anisotropy_alpha, zone_of

SURFACE, VOLUME, DOUBLE_BOUNCE, UNKNOWN = "surface", "volume", "double bounce", ""
# Each band of entropy has these zones, by falling α.
_ZONES = (DOUBLE_BOUNCE, VOLUME, SURFACE)
# Canopies return about -6 dB in the cross-polar channel, and bare ground less than -10 dB.
_DEPOLARISED = 0.16
# Against the scene's mean power. Noise looks depolarised, but it is this dark.
_DARK = 0.1
# Against the depolarised classes' mean power. Only walls and trunks outshine a canopy so.
_BRIGHT = 2.0


def entropy_and_alpha(classes: Classes) -> tuple[np.ndarray, np.ndarray]:
    """H and α in degrees of each class's mean. α is NaN where the data has no phase."""
    working = working_layout(classes.layout)
    planes = np.nan_to_num(classes.means) @ plane_change(classes.layout, working).T
    entropy, _, alpha = entropy_anisotropy_alpha(working, planes)
    return entropy, alpha


def mechanisms_of(classes: Classes) -> list[str]:
    """A hint for each class. One channel gives none."""
    if classes.layout.dim == 1:
        return [UNKNOWN] * len(classes)
    if classes.layout.has_phase and classes.layout.dim > 2:
        return [_ZONES[zone % 3] for zone in zone_of(*entropy_and_alpha(classes))]
    return _from_powers(classes)


def _from_powers(classes: Classes) -> list[str]:
    """Without the phase between HH and VV, only brightness tells a double bounce."""
    values = np.linalg.eigvalsh(np.nan_to_num(classes.matrices))
    power, weights = values.sum(axis=1), classes.counts + 1
    is_lit = power > _DARK * np.average(power, weights=weights)
    is_volume = is_lit & (values[:, 0] > _DEPOLARISED * values[:, -1])
    canopy = np.average(power, weights=weights * is_volume) if is_volume.any() else np.inf
    return np.select(
        [is_volume, power > _BRIGHT * canopy], [VOLUME, DOUBLE_BOUNCE], SURFACE
    ).tolist()
