"""Other classes from the same fit. Nothing here fits again."""

import copy
import numbers
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from vbwmm_dask.classifiers.fitted import Fitted
from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.options import MAX_CLASSES
from vbwmm_dask.io.scene import open_scene
from vbwmm_dask.io.storage.atomic import StrPath
from vbwmm_dask.io.tables.label_map import LabelMap
from vbwmm_dask.io.tables.legend_file import read_legend
from vbwmm_dask.maps.class_table import class_table
from vbwmm_dask.maps.legend import flags_of, relabelled

# Small blocks, so that a point costs little more than its own surroundings.
_EXAMPLE_BLOCK = 256


class Regrouping(ABC):
    """The part of a classifier that sorts its components into classes."""

    _fitted: Fitted

    @property
    @abstractmethod
    def _result(self) -> Fitted: ...

    @abstractmethod
    def predict(self, scene: Any) -> xr.DataArray: ...

    def cut(self, n_classes: int) -> Self:
        """A copy of this model at another level, with exactly `n_classes`. It reads no pixel.

        Beyond the number of components, the largest are cut into bands of power.
        """
        is_whole = isinstance(n_classes, numbers.Integral) and not isinstance(n_classes, bool)
        if not (is_whole and 1 <= n_classes <= MAX_CLASSES):
            raise InputError(
                f"n_classes is {n_classes!r}. It must be a whole number from 1 to {MAX_CLASSES}."
            )
        return self._with(self._result.cut(int(n_classes)))

    def relabel(
        self, names: Mapping[Any, str] | StrPath, colours: Mapping[Any, str] | None = None
    ) -> Self:
        """A copy of this model whose classes are named. Those with one name become one class.

        Classes keep their order, and are numbered from 1 again. It reads no pixel.

        Parameters
        ----------
        names : dict or path
            A name for any of the labels, or of the present names. Or a CSV with the columns
            `label`, `name` and optionally `colour`, such as the report saves.
        colours : dict, optional
            `#rrggbb` or a CSS colour, by new name or by present label.
        """
        fitted, colours = self._result, dict(colours or {})
        if isinstance(names, str | os.PathLike):
            legend = read_legend(names)
            fitted = self.cut(legend.level)._result if legend.level else fitted
            # Of two colours for one class, the first counts.
            names = legend.names
            colours |= {key: c for key, c in legend.colours.items() if key not in colours}
        elif not hasattr(names, "items"):
            raise InputError("The names are no dict. Give them by label, as {1: 'water'}.")
        assignments, new_names, new_colours = relabelled(flags_of(fitted.classes), names, colours)
        if len(new_names) < len(fitted.classes):
            fitted = fitted.grouped(assignments[fitted.assignments])
        return self._with(_named(fitted, new_names, new_colours))

    def name_from(self, scene: Any, examples: Any, **scene_options: Any) -> Self:
        """A copy of this model with one class for each name among a few examples.

        The examples only sort the fit's components, and only pixels near them are read. Every
        component takes a name, so give examples of every cover. Classes go by rising power.

        Parameters
        ----------
        scene : DataArray, or anything that `open_scene` takes
            The scene in which the examples lie.
        examples : path, GeoDataFrame or table
            Points, lines or polygons with a field `name`, in any CRS. Or a CSV or table of `name`
            with `row` and `col`, `x` and `y` in the scene's CRS, or `lon` and `lat`.
        **scene_options
            Keywords of `open_scene`.

        Warns
        -----
        InputWarning
            Of examples that lie outside the scene or on no data, or that contradict others.
        """
        from vbwmm_dask.io.tables.examples import multilooked, read_examples
        from vbwmm_dask.maps.naming import name_components
        from vbwmm_dask.maps.votes import collect_votes

        fitted, examples = self._result, read_examples(examples)
        scene_options["chunks"] = _EXAMPLE_BLOCK
        scene = open_scene(scene, **scene_options)
        components = LabelMap.of(self.predict_components(scene))
        if components.shape != (scene.sizes["y"], scene.sizes["x"]):
            examples = multilooked(examples, fitted.scene.multilook)
        votes = collect_votes(components, len(fitted.components), examples)
        chosen = name_components(votes, fitted.components, fitted.levels)
        names, assignments = np.unique(chosen, return_inverse=True)
        order = np.argsort(fitted.grouped(assignments).classes.power, kind="stable")
        return self._with(_named(fitted.grouped(np.argsort(order)[assignments]), names[order]))

    def predict_components(self, scene: Any) -> xr.DataArray:
        """As `predict`, with each component as a class: label k is row k of `component_table`."""
        return self._with(self._result.grouped(np.arange(self.n_components_))).predict(scene)

    @property
    def n_components_(self) -> int:
        """The number of Wishart components, which the classes group."""
        return len(self._result.components)

    @property
    def component_labels_(self) -> np.ndarray:
        """The label of each component's class."""
        return self._result.assignments + 1

    def component_table(self) -> pd.DataFrame:
        """A row for each component, as in `class_table`, with the `label` of its class."""
        fitted = self._result
        table = class_table(fitted.components).drop(columns="colour").rename_axis("component")
        table.insert(0, "label", self.component_labels_)
        return table

    def _with(self, fitted: Fitted) -> Self:
        other = copy.copy(self)
        other._fitted = fitted
        return other


def _named(fitted: Fitted, names: Any, colours: Any = None) -> Fitted:
    texts = {"names": names, "colours": colours}
    columns: Any = {key: np.array(own, object) for key, own in texts.items() if own is not None}
    return replace(fitted, classes=replace(fitted.classes, **columns))
