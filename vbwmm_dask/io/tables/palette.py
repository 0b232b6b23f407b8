"""The colours of a map's classes."""

from __future__ import annotations

import colorsys
import re

from vbwmm_dask.core.errors import InputError

_GOLDEN = 0.618033988749895
_SATURATIONS_AND_VALUES = ((0.70, 0.85), (0.45, 1.00), (0.85, 0.60))


def default_colour(label: int) -> str:
    """A #rrggbb whose hue lies far from those of the labels before it."""
    hue = (0.6 + (label - 1) * _GOLDEN) % 1
    rgb = colorsys.hsv_to_rgb(hue, *_SATURATIONS_AND_VALUES[(label - 1) // 5 % 3])
    return "#" + bytes(round(255 * part) for part in rgb).hex()


def class_colours(flag_colors: str, count: int) -> list[str]:
    """The colours of labels 1 to `count`: those given, then defaults."""
    given = flag_colors.split()
    for colour in given:
        if not re.fullmatch("#[0-9a-fA-F]{6}", colour):
            raise InputError(f"flag_colors holds {colour!r}. Give colours as #rrggbb.")
    return given[:count] + [default_colour(label + 1) for label in range(len(given), count)]
