"""Class colours: a family of hues for each mechanism, spread so that they can be told apart.

Distances are measured in Ottosson's Oklab space, where they follow perception.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from vbwmm_dask.maps.mechanisms import DOUBLE_BOUNCE, SURFACE, UNKNOWN, VOLUME


class _Family(NamedTuple):
    typical: tuple[int, int, int]
    hue: float
    hue_reach: float


_FAMILIES = {
    SURFACE: _Family((51, 119, 221), hue=243, hue_reach=47),
    VOLUME: _Family((51, 153, 68), hue=140, hue_reach=28),
    DOUBLE_BOUNCE: _Family((221, 51, 51), hue=32, hue_reach=36),
    UNKNOWN: _Family((34, 153, 153), hue=0, hue_reach=180),
}
# Darker, paler or greyer colours lose their hue, and pass for missing data.
_LIGHTNESS = (0.30, 0.92)
# The most saturated ones glare.
_CHROMA = (0.055, 0.21)
_AMPLE_DISTANCE = 0.2
_BISECTIONS = 8

_CONES_FROM_RGB = np.array(
    [[0.41222, 0.53633, 0.05145], [0.21190, 0.68070, 0.10740], [0.08830, 0.28172, 0.62998]]
)
_LAB_FROM_CONES = np.array(
    [[0.21045, 0.79362, -0.00407], [1.97800, -2.42859, 0.45059], [0.02590, 0.78277, -0.80868]]
)


def colours_for(mechanisms: Sequence[str]) -> list[str]:
    """A distinct #rrggbb for each class. Within a family, later classes are lighter."""
    palette = _palette(tuple(sorted(Counter(mechanisms).items())))
    unused = {mechanism: iter(colours) for mechanism, colours in palette.items()}
    return [next(unused[mechanism]) for mechanism in mechanisms]


@lru_cache(maxsize=64)
def _palette(counts: tuple[tuple[str, int], ...]) -> dict[str, list[str]]:
    """The most typical colours that keep the widest distance for which there is room."""
    rgb, lab = _candidates()
    low, high = 0.0, _AMPLE_DISTANCE
    chosen = _pick(counts, low)
    assert chosen is not None  # Each family has more candidates than a map has classes.
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if wider := _pick(counts, middle):
            low, chosen = middle, wider
        else:
            high = middle
    return {
        mechanism: [f"#{rgb[row].tobytes().hex()}" for row in sorted(rows, key=lambda r: lab[r, 0])]
        for mechanism, rows in chosen.items()
    }


def _pick(counts: tuple[tuple[str, int], ...], distance: float) -> dict[str, list[int]] | None:
    """Families take turns at their best free candidate. None if one runs out."""
    lab = _candidates()[1]
    is_free = np.ones(len(lab), bool)
    chosen: dict[str, list[int]] = {mechanism: [] for mechanism, _ in counts}
    for _, mechanism in sorted((turn, name) for name, count in counts for turn in range(count)):
        members = _members(mechanism)
        free = members[is_free[members]]
        if not free.size:
            return None
        chosen[mechanism].append(free[0])
        offsets = lab - lab[free[0]]
        is_free &= np.einsum("ij,ij->i", offsets, offsets) > distance**2
    return chosen


@cache
def _candidates() -> tuple[np.ndarray, np.ndarray]:
    """The usable colours of a grid, as bytes and in Oklab."""
    rgb = (17 * np.indices((16, 16, 16)).reshape(3, -1).T).astype(np.uint8)
    lab = _oklab(rgb)
    lightness, chroma = lab[:, 0], np.hypot(lab[:, 1], lab[:, 2])
    usable = (np.digitize(lightness, _LIGHTNESS) == 1) & (np.digitize(chroma, _CHROMA) == 1)
    return rgb[usable], lab[usable]


@cache
def _members(mechanism: str) -> np.ndarray:
    """The rows of a family's candidates, the most typical first."""
    family, lab = _FAMILIES[mechanism], _candidates()[1]
    turn = (np.degrees(np.arctan2(lab[:, 2], lab[:, 1])) - family.hue + 180) % 360 - 180
    rows = np.flatnonzero(np.abs(turn) <= family.hue_reach)
    distances = np.linalg.norm(lab[rows] - _oklab(np.array(family.typical)), axis=1)
    return rows[np.argsort(distances, kind="stable")]


def _oklab(rgb: np.ndarray) -> np.ndarray:
    coded = rgb / 255
    linear = np.where(coded <= 0.04045, coded / 12.92, ((coded + 0.055) / 1.055) ** 2.4)
    return np.cbrt(linear @ _CONES_FROM_RGB.T) @ _LAB_FROM_CONES.T
