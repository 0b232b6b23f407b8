"""What a map says of its classes."""

from __future__ import annotations

from typing import Any

import numpy as np

from vbwmm_dask.maps.colours import colours_for
from vbwmm_dask.maps.mechanisms import mechanisms_of
from vbwmm_dask.model.classes import Classes


def flag_attrs(classes: Classes) -> dict[str, Any]:
    """The CF attributes of a label image. A meaning reads `class_3_double_bounce`."""
    hints = mechanisms_of(classes)
    meanings = ("_".join(f"class {label} {hint}".split()) for label, hint in enumerate(hints, 1))
    return {
        "flag_values": np.arange(1, len(classes) + 1, dtype=np.uint8),
        "flag_meanings": " ".join(meanings),
        "flag_colors": " ".join(colours_for(hints)),
    }
