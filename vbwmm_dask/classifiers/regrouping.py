"""Other classes from the same fit. Nothing here fits again."""

import copy
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from vbwmm_dask.classifiers.fitted import Fitted
from vbwmm_dask.classifiers.prediction import Predictor
from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.core.options import MAX_CLASSES, checked_whole, is_whole
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.scene import open_scene
from vbwmm_dask.io.storage.atomic import StrPath
from vbwmm_dask.io.storage.clashes import input_files
from vbwmm_dask.io.tables.label_map import LabelMap, date_texts
from vbwmm_dask.io.tables.legend_file import LegendFile, fit_mark, read_legend
from vbwmm_dask.maps.legend import colours_after, flags_of, relabelled

# Small blocks, so that a point costs little more than its own surroundings.
EXAMPLE_BLOCK = 256


class Regrouping(Predictor):
    """The part of a classifier that sorts its components into classes."""

    # The files behind it, which no output may replace. Each is "data", or the "model" it was in.
    _input_files: dict[str, str]
    _IS_KMEANS: ClassVar[bool] = False

    def cut(self, n_classes: int) -> Self:
        """A copy of this model at another level, with exactly `n_classes`. It reads no pixel.

        Beyond the number of components, the largest are cut into bands of power.
        """
        count = checked_whole("n_classes", n_classes, 1, MAX_CLASSES)
        return self._with(self._result.cut(count, self._IS_KMEANS))

    def relabel(
        self,
        names: Mapping[Any, str] | StrPath | pd.DataFrame,
        colours: Mapping[Any, str] | None = None,
    ) -> Self:
        """A copy of this model whose classes are named. Those with one name become one class.

        Classes keep their order, and are numbered from 1 again. It reads no pixel.

        Parameters
        ----------
        names : dict, path or DataFrame
            A name for any of the labels, or of the present names. Or a CSV or table with the
            columns `label`, `name` and optionally `colour`, such as the report saves.
        colours : dict, optional
            `#rrggbb` or a CSS colour, by new name or by present label.
        """
        fitted, source, colours = self._result, names, dict(colours or {})
        if isinstance(names, str | os.PathLike | pd.DataFrame):
            legend = read_legend(names)
            fitted = self._classes_of(legend)
            # Of two colours for one class, the first counts.
            names = legend.names
            colours |= {key: c for key, c in legend.colours.items() if key not in colours}
        elif not hasattr(names, "items"):
            raise InputError("The names are no dict. Give them by label, as {1: 'water'}.")
        assignments, new_names, new_colours = relabelled(flags_of(fitted.classes), names, colours)
        if len(new_names) < len(fitted.classes):
            fitted = fitted.grouped(assignments[fitted.assignments])
        return self._with(_named(fitted, new_names, new_colours), source)

    def _classes_of(self, legend: LegendFile) -> Fitted:
        """The classes that a legend's labels stand for."""
        fitted, count = self._result, len(legend.colours)
        if legend.level not in (None, len(fitted.classes)):
            fitted = self.cut(legend.level or 0)._result
        elif legend.level is None and 1 < count == max(legend.colours, default=0) < len(
            fitted.classes
        ):
            warn(
                f"The legend has {count} classes, and the model {len(fitted.classes)}. If it comes "
                f"from a report of {count}, add --classes {count}, or names are misplaced."
            )
        if legend.fit is not None and abs(legend.fit - fit_mark(fitted.components.counts)) > 0.01:
            raise InputError(
                "The legend was saved from another fit, whose classes are not these. Give it to "
                "that model, or name this one from examples."
            )
        present = dict(enumerate((fitted.assignments + 1).tolist(), 1))
        if legend.labels.items() <= present.items():
            return fitted
        labels = np.array([legend.labels.get(component, 0) for component in present])
        if legend.labels.keys() != present.keys() or {*labels} != {*range(1, labels.max() + 1)}:
            raise InputError(
                "The legend's components are not this model's. Give it to the model that its "
                "report showed, with all its lines."
            )
        return fitted.grouped(labels - 1)

    def name_from(
        self, scene: Any, examples: Any, *, name_field: str | None = None, **scene_options: Any
    ) -> Self:
        """A copy of this model with one class for each name among a few examples.

        The examples only sort the fit's components, and only pixels near them are read. Every
        component takes a name, so give examples of every cover. Classes go by rising power.

        Parameters
        ----------
        scene : DataArray, or anything that `open_scene` takes
            The scene in which the examples lie.
        examples : path, GeoDataFrame or table
            Points, lines or polygons with a field `name`, in any CRS. Or a CSV or table of `name`
            with `row` and `col`, `x` and `y` in the scene's CRS, `lon` and `lat`, or WKT or
            GeoJSON. Those whose name is blank are skipped.
        name_field : str, optional
            The column of the names, if it is neither `name` nor a lone one such as `class`.
        **scene_options
            Keywords of `open_scene`.

        Warns
        -----
        InputWarning
            Of examples that lie outside the scene or on no data, or that contradict others.
        """
        from vbwmm_dask.io.tables.examples import read_examples
        from vbwmm_dask.maps.naming import name_components
        from vbwmm_dask.maps.votes import collect_votes

        fitted, source, examples = self._result, examples, read_examples(examples, name_field)
        scene, components, cell = self._component_map(scene, scene_options)
        votes = collect_votes(components, len(fitted.components), examples, cell)
        chosen = name_components(votes, fitted.components, fitted.levels)
        names, assignments = np.unique(chosen, return_inverse=True)
        order = np.argsort(fitted.grouped(assignments).classes.power, kind="stable")
        assignments, names = np.argsort(order)[assignments], names[order]
        overlaps = np.zeros((len(names), len(fitted.classes)))
        np.add.at(overlaps, (assignments, fitted.assignments), fitted.components.counts)
        colours = colours_after(flags_of(fitted.classes), names.tolist(), overlaps)
        return self._with(_named(fitted.grouped(assignments), names, colours), scene, source)

    def suggest_points(
        self, scene: Any, n: int = 30, where: Any = None, **scene_options: Any
    ) -> pd.DataFrame:
        """The places whose names would settle most of the map, most useful first.

        They lie well inside patches and far apart, and rare covers that are like no other are
        among them. Of a large scene only a sample is read. Fill in any of the names, and give the
        table to `name_from`.

        Parameters
        ----------
        scene : DataArray, or anything that `open_scene` takes
        n : int
            How many points. A tiny scene may give fewer.
        where : array of bool (y, x), optional
            The pixels of the scene that may be asked about, and whose names matter.
        **scene_options
            Keywords of `open_scene`.

        Returns
        -------
        DataFrame
            A blank `name`, `row` and `col`, `lon` and `lat` if they are known, and for a map of
            each date the `date` of the image to look at.
        """
        if not is_whole(n) or n < 1:
            raise InputError(f"The number of points is {n!r}. Give a whole number from 1.")
        scene, components, cell = self._component_map(scene, scene_options)
        shape = scene.sizes["y"], scene.sizes["x"]
        mask = np.broadcast_to(True, shape) if where is None else np.asarray(where)
        if mask.shape != shape or mask.dtype != bool:
            raise InputError(
                f"`where` holds {mask.dtype} in the shape {mask.shape}. Give True or False for "
                f"each of the scene's {shape[0]}×{shape[1]} pixels, such as `labels > 0`."
            )
        centres = mask[cell[0] // 2 :: cell[0], cell[1] // 2 :: cell[1]]
        return self._points_among(components, int(n), centres, scene, cell)

    def _points_among(
        self,
        components: LabelMap,
        n: int,
        where: np.ndarray,
        scene: xr.DataArray,
        cell: tuple[int, int],
        step: int = 1,
    ) -> pd.DataFrame:
        """`suggest_points` from every `step`th pixel of the component map."""
        from vbwmm_dask.io.tables.points import point_table
        from vbwmm_dask.maps.naming import similarities
        from vbwmm_dask.maps.suggestions import suggested

        kernel = similarities(self._result.components, self._result.levels)
        found = suggested(components, kernel, n, where)
        rows, cols = (found[["row", "col"]].to_numpy() * step * cell + np.floor_divide(cell, 2)).T
        points = point_table(rows, cols, Georef.of(scene))
        if components.is_dated and components.times is not None:
            points["date"] = np.array(date_texts(components.times), object)[found["date"]]
        return points

    def _component_map(
        self, scene: Any, scene_options: dict[str, Any]
    ) -> tuple[xr.DataArray, LabelMap, tuple[int, int]]:
        """The opened scene, its components, and the scene's rows and columns to one of theirs."""
        scene_options["chunks"] = EXAMPLE_BLOCK
        scene = open_scene(scene, **scene_options)
        components = LabelMap.of(self.predict_components(scene))
        is_same = components.shape == (scene.sizes["y"], scene.sizes["x"])
        return scene, components, (1, 1) if is_same else self._result.scene.multilook

    def predict_components(self, scene: Any) -> xr.DataArray:
        """As `predict`, with each component as a class: label k is row k of `component_table`."""
        return self._with(self._result.grouped(np.arange(self.n_components_))).predict(scene)

    def _with(self, fitted: Fitted, *sources: Any) -> Self:
        other = copy.copy(self)
        other._fitted = fitted
        other._input_files = self._input_files | dict.fromkeys(input_files(*sources), "data")
        return other


def _named(fitted: Fitted, names: Any, colours: Any) -> Fitted:
    names, colours = np.array(names, object), np.array(colours, object)
    return replace(fitted, classes=replace(fitted.classes, names=names, colours=colours))
