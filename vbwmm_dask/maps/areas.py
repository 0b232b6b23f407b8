"""How many pixels and hectares each class covers."""

from typing import Any

import numpy as np
import pandas as pd

from vbwmm_dask.io.tables.flags import Flags
from vbwmm_dask.io.tables.label_map import LabelMap
from vbwmm_dask.io.writers.maps import map_stack
from vbwmm_dask.io.writers.stack import ClassAreas, Stack
from vbwmm_dask.io.writers.streaming import count_areas


def areas(labels: Any, *, no_data: bool = False) -> pd.DataFrame:
    """Measure each class of a map, block by block.

    Parameters
    ----------
    labels : DataArray, Dataset or path
        Labels (y, x) or (time, y, x), with 0 or NaN for no data.
    no_data : bool
        Whether to add a row for the pixels without data, with the label 0. Without it, a date
        with a swath edge seems to have lost area.

    Returns
    -------
    pandas.DataFrame
        A row for each class, with `label`, `name`, `pixels` and `hectares`. Several dates give a
        row for each date and class, and a column `time`. Hectares are NaN without a CRS. They are
        measured on the ellipsoid, unless a projected grid's nominal areas are within 1% of that.

    Examples
    --------
    >>> areas([[1, 1, 0, 2]])
       label     name  pixels  hectares
    0      1  class 1       2       NaN
    1      2  class 2       1       NaN
    """
    stack = map_stack(LabelMap.of(labels))
    return area_table(stack, count_areas(stack), no_data)


def area_table(stack: Stack, counted: ClassAreas, no_data: bool = False) -> pd.DataFrame:
    """The table that `areas` returns, from the totals counted over a stack's blocks."""
    flags = Flags.of(stack.layers["labels"].attrs)
    labels = flags.labels_with(np.flatnonzero(counted.pixels.any(axis=0)))
    names = ["no data"] * no_data + [*map(flags.name, labels)]
    labels = [0] * no_data + labels
    columns = {
        "label": np.array(labels * stack.n_dates, int),
        "name": names * stack.n_dates,
        "pixels": counted.pixels[:, labels].ravel(),
        "hectares": counted.hectares[:, labels].ravel(),
    }
    dates = {"time": np.repeat(stack.coords["time"], len(labels))} if stack.is_dated else {}
    return pd.DataFrame(dates | columns)


def hectares_text(hectares: float) -> str:
    return f"{hectares:,.{0 if hectares >= 100 else 1 if hectares >= 10 else 2}f}"
