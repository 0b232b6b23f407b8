"""The classes that the report lists: those of its map, and the fit's other levels."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vbwmm_dask.classifiers.base import Classifier
from vbwmm_dask.io.tables.flags import Flags
from vbwmm_dask.io.tables.label_map import LabelMap
from vbwmm_dask.io.writers.patches import LEAST_PIXELS_ATTR
from vbwmm_dask.maps.class_table import table_html
from vbwmm_dask.views.overview import SmallMap

MOST_LEVELS = 64
# A class with fewer pixels in the small copy says too little about whose map it is.
_LEAST_COMPARED_PIXELS = 20


def is_made_by(model: Classifier, labels: LabelMap, maps: list[SmallMap]) -> bool:
    """Whether the map's labels are the model's, or have since been joined or recoded."""
    own = tuple(range(1, model.n_classes_ + 1))
    if labels.flags.labels not in ((), own) or maps[0].sizes[:, len(own) + 1 :].any():
        return False
    if len(maps) == 1 or LEAST_PIXELS_ATTR in labels.array.attrs:
        return True
    expected = np.append(0, model.component_labels_).astype(np.uint8)[maps[1].pixels]
    pixels = np.bincount(expected.ravel(), minlength=len(own) + 1)[1:]
    same = np.bincount(expected[expected == maps[0].pixels], minlength=len(own) + 1)[1:]
    return bool(np.all((2 * same >= pixels) | (pixels < _LEAST_COMPARED_PIXELS)))


def shown_level(model: Classifier | None, flags: Flags, small: SmallMap) -> dict[str, Any]:
    """The map as it was given, with the columns of the model that made it."""
    if model is None:
        labels = flags.labels_with(np.flatnonzero(small.sizes.any(axis=0)))
        table = pd.DataFrame(index=pd.Index(labels, name="label"))
    else:
        table = model.class_table()
        own, colours = dict(table.get("name", {})), dict(table["colour"])
        flags = replace(flags, names=flags.names or own, colours=flags.colours or colours)
    table["colour"] = [*map(flags.colour, table.index)]
    names = [flags.names.get(label, "") for label in table.index]
    assignments = table.index if model is None else model.component_labels_
    return _level(table, names, assignments.tolist())


def other_levels(model: Classifier) -> dict[int, dict[str, Any]]:
    counts = {*range(1, min(model.n_components_, MOST_LEVELS) + 1)} - {model.n_classes_}
    cuts = {count: model.cut(count) for count in sorted(counts)}
    return {
        count: _level(cut.class_table(), [""] * count, cut.component_labels_.tolist())
        for count, cut in cuts.items()
    }


def _level(table: pd.DataFrame, names: list[str], assignments: list[int]) -> dict[str, Any]:
    """The rows that the page fills with areas, and the table of the fit's figures."""
    rows = table.assign(name=names).reset_index().filter(["label", "colour", "name", "hint"])
    figures = table_html(table.drop(columns="share")) if "share" in table else ""
    return {"assignments": assignments, "rows": rows.to_dict("records"), "figures": figures}
