"""What a map says of its classes."""

from __future__ import annotations

from typing import Any

import numpy as np

from vbwmm_dask.api.fitted import Classes


def flag_attrs(classes: Classes) -> dict[str, Any]:
    """The CF attributes of a label image."""
    values = np.arange(1, len(classes) + 1, dtype=np.uint8)
    return {"flag_values": values, "flag_meanings": " ".join(f"class_{v}" for v in values)}
