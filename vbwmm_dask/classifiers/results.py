"""What a fitted classifier tells of its classes and its fit."""

from typing import Any

import numpy as np
import pandas as pd

from vbwmm_dask.classifiers.fitted import Fitted
from vbwmm_dask.core.errors import NotFittedError
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.io.readers.bands.band_sets import QUAD
from vbwmm_dask.maps.class_table import class_table
from vbwmm_dask.model.conversion import plane_change


class Results:
    """The attributes and tables of a classifier, all read from its `Fitted`."""

    _fitted: Fitted
    _fitted_params: dict[str, Any]

    @property
    def _result(self) -> Fitted:
        if "_fitted" not in vars(self):
            raise NotFittedError(f"This {type(self).__name__} is not fitted. Call fit or load.")
        return self._fitted

    @property
    def fitted_params_(self) -> dict[str, Any]:
        """The options of the fit. Unlike `get_params`, they do not follow a later `set_params`."""
        _ = self._result  # This raises before a fit.
        return dict(self._fitted_params)

    @property
    def n_classes_(self) -> int:
        """The number of classes."""
        return len(self._result.classes)

    @property
    def classes_(self) -> np.ndarray:
        """Each class's name, or before any naming its label. Item k belongs to label k + 1."""
        names = self._result.classes.names
        return np.arange(1, self.n_classes_ + 1) if names is None else names.copy()

    @property
    def looks_(self) -> np.ndarray:
        """Each class's number of looks, after the filter. Row k belongs to label k + 1."""
        return self._result.classes.looks

    @property
    def looks_interval_(self) -> np.ndarray | None:
        """The 95% credible interval of the looks, (class, 2); None where they are not inferred."""
        return self._result.classes.looks_interval

    @property
    def texture_(self) -> np.ndarray | None:
        """Each class's λ: the smaller, the more its power varies. None without texture."""
        return self._result.classes.texture

    @property
    def shares_(self) -> np.ndarray:
        """Each class's share of the probabilities in the last pass. `areas` counts the map."""
        counts = self._result.classes.counts
        return counts / counts.sum()

    @property
    def means_(self) -> np.ndarray:
        """Each class's mean matrix (class, d, d), in the basis and units of the fitted scene."""
        return self._as_fitted(self._result.classes.means)

    @property
    def dates_(self) -> tuple[str, ...] | None:
        """The dates that were fitted together, or their numbers. None for single dates."""
        return self._result.classes.dates

    @property
    def dated_means_(self) -> np.ndarray | None:
        """The temporal signatures (class, date, d, d), NaN on a date that a class lacks."""
        dated = self._result.classes.signatures
        return None if dated is None else self._as_fitted(dated.means.swapaxes(0, 1))

    @property
    def dated_powers_(self) -> dict[str, np.ndarray] | None:
        """The temporal signatures in dB (class, date), by channel. None for single dates."""
        classes, names = self._result.classes, self._result.scene.channels
        if classes.signatures is None:
            return None
        layout, gains = classes.layout, np.ones(classes.layout.dim)
        if layout.has_phase and layout.dim > 2:
            layout = Layout("covariance", layout.dim)
            # A 3×3 matrix holds √2·HV.
            names, gains = QUAD[layout.dim], np.array([1, 2, 1] if layout.dim == 3 else gains)
        names = names or tuple(layout.plane_names[plane] for plane in layout.diagonal)
        change = plane_change(classes.layout, layout)[layout.diagonal]
        with np.errstate(divide="ignore"):
            decibels = 10 * np.log10(classes.signatures.means @ change.T / gains)
        return dict(zip(names, decibels.T, strict=True))

    def _as_fitted(self, means: np.ndarray) -> np.ndarray:
        classes, source = self._result.classes, self._result.recipe.source_layout
        own = (
            Layout(source.basis, classes.layout.dim) if classes.layout.has_phase else classes.layout
        )
        return own.to_matrices(np.moveaxis(means @ plane_change(classes.layout, own).T, -1, 0))

    @property
    def lower_bounds_(self) -> np.ndarray:
        """The bound after each full-scene iteration, in nats per valid pixel and date."""
        return np.array(self._result.history.lower_bounds)

    @property
    def sample_bounds_(self) -> np.ndarray:
        """The bound on the sample, at each iteration of the search."""
        return np.array(self._result.history.sample_bounds)

    @property
    def n_iter_(self) -> int:
        """The passes over the whole scene."""
        return self._result.history.n_iter

    @property
    def converged_(self) -> bool:
        """Whether the fit settled before `max_iter`."""
        return self._result.history.converged

    @property
    def filter_(self) -> str:
        """The speckle filter that was used."""
        return str(self._result.recipe.filter)

    @property
    def multilook_(self) -> tuple[int, int]:
        """The rows and columns by which the fitted scene was multilooked; (1, 1) if it was not."""
        return self._result.scene.multilook

    @property
    def input_looks_(self) -> float:
        """The rough looks of the fitted scene, after multilooking and before the filter."""
        return self._result.scene.input_looks

    @property
    def pixel_counts_(self) -> dict[str, int]:
        """How many pixels were `valid`, `masked`, and `repaired` among the valid."""
        scene = self._result.scene
        return {"valid": scene.n_valid, "masked": scene.n_masked, "repaired": scene.n_repaired}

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

    def class_table(self) -> pd.DataFrame:
        """A row for each label.

        The columns are `name` once classes are named, `hint`, `share`, `looks`, `looks_low`,
        `looks_high`, `power_db`, `entropy`, `alpha`, `texture` and `colour`, less those that the
        data or the method cannot give. Those of a series are pooled over its dates.
        """
        return class_table(self._result.classes, self._result.components)
