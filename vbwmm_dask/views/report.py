"""One self-contained HTML page about a classification."""

from __future__ import annotations

import os
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from vbwmm_dask.classifiers.regrouping import EXAMPLE_BLOCK
from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.progress import Progress, reporting
from vbwmm_dask.io.scene import open_scene
from vbwmm_dask.io.storage.atomic import StorageOptions, StrPath, atomic_write, check_target
from vbwmm_dask.io.storage.clashes import protect
from vbwmm_dask.io.tables.label_map import LabelMap
from vbwmm_dask.io.writers.maps import map_stack
from vbwmm_dask.io.writers.output import Output
from vbwmm_dask.io.writers.stack import ClassAreas
from vbwmm_dask.io.writers.streaming import count_areas
from vbwmm_dask.views.map_levels import is_made_by
from vbwmm_dask.views.overview import Overview, SmallMap
from vbwmm_dask.views.pictures import check_same_size
from vbwmm_dask.views.report_page import Contents, report_page

if TYPE_CHECKING:
    from vbwmm_dask.classifiers.base import Classifier

_PINS = 30


def write_report(
    path: StrPath,
    model: Classifier,
    scene: Any,
    labels: Any = None,
    *,
    command: str | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    progress: Progress | None = None,
) -> None:
    """Write one HTML page with the scene, the map, the classes and the fit.

    In it the classes can be cut at another level, named and joined, and saved as a legend file.
    Its pins are `suggest_points` among the pixels that it shows. Their names are saved as examples.
    The page needs no other file and no network, and stays under 10 MB for any scene.

    Parameters
    ----------
    path : str, path or URL
        The page appears whole or not at all.
    model : fitted classifier
    scene : DataArray, or anything that `open_scene` takes
    labels : DataArray, optional
        The map of the scene, as (y, x) or (time, y, x). The default predicts it. Labels that were
        since joined or recoded are listed without the model's columns and levels.
    command : str, optional
        What reproduces the map. The default is the Python call.
    overwrite : bool
        Whether to replace an existing file.
    storage_options : dict, optional
        Passed to fsspec for a URL.
    progress : callable, optional
        Called with a `Step` as the scene is read, in the calling thread.
    """
    check_target(path, overwrite, storage_options)
    given = open_scene(scene)
    protect([path], given, labels, model)
    predicted, is_users_map = None, labels is not None
    # A map that another model made may be of a scene to which this one does not apply.
    with suppress(InputError) if is_users_map else nullcontext():
        predicted = model._predicted(given, {}, for_report=True)
    labels = LabelMap.of(labels if is_users_map else predicted)
    report = Report(model, given, labels, predicted, is_users_map)
    with reporting("report", progress):
        areas = count_areas(replace(map_stack(labels), overview=report.overview))
    output = Output(os.fspath(path), overwrite, storage_options)
    report.write(output, labels, areas, command, progress)


class Report:
    """Writes the page, once a pass over the map has filled its `overview`."""

    def __init__(
        self,
        model: Classifier,
        given: xr.DataArray,
        labels: LabelMap,
        predicted: xr.Dataset | None,
        is_users_map: bool = False,
    ) -> None:
        """A user's own map may have been recoded, or come from another model."""
        self._model, self._given, self._is_users_map = model, given, is_users_map
        self._cell = (1, 1) if labels.shape == given.shape[-4:-2] else model.multilook_
        self._scene = given if self._cell == (1, 1) else model.match_scene(given)
        check_same_size(self._scene, labels)
        layout = model._result.recipe.layout
        self.overview = Overview(map_stack(labels), self._scene, predicted, layout)

    def write(
        self,
        output: Output,
        labels: LabelMap,
        areas: ClassAreas,
        command: str | None,
        progress: Progress | None,
    ) -> None:
        model, maps = self._model, self.overview.maps(areas)
        is_model_map = not self._is_users_map or is_made_by(model, labels, maps)
        maps = maps if is_model_map else maps[:1]
        with reporting("picture", progress):
            pictures = self.overview.pictures()
        contents = Contents(maps, pictures, is_model_map, self._pins(maps, labels), self._cell)
        page = report_page(model, self._scene, labels, contents, command)
        with atomic_write(output.location, output.overwrite, output.storage_options) as scratch:
            # File names need not be valid Unicode.
            scratch.write_text(page, encoding="utf-8", errors="replace")

    def _pins(self, maps: list[SmallMap], labels: LabelMap) -> pd.DataFrame:
        """The suggested points, chosen on the small component map so as to read no pixel again."""
        if len(maps) == 1 or not maps[1].pixels.any():
            return pd.DataFrame({"row": [], "col": []})
        small = xr.DataArray(maps[1].pixels, dims=("time", "y", "x")).chunk(EXAMPLE_BLOCK)
        shown = LabelMap.of(small.assign_coords(time=labels.times) if labels.is_dated else small[0])
        where = np.broadcast_to(True, shown.shape)
        return self._model._points_among(shown, _PINS, where, self._given, self._cell, maps[1].step)
