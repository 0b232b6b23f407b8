"""Other classes from the same fit. Nothing here fits again."""

from __future__ import annotations

import copy
import numbers
from abc import ABC, abstractmethod
from typing import Self

import pandas as pd

from vbwmm_dask.classifiers.fitted import Fitted
from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.options import MAX_CLASSES
from vbwmm_dask.maps.class_table import class_table


class Regrouping(ABC):
    """The part of a classifier that sorts its components into classes."""

    _fitted: Fitted

    @property
    @abstractmethod
    def _result(self) -> Fitted: ...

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

    @property
    def n_components_(self) -> int:
        return len(self._result.components)

    def component_table(self) -> pd.DataFrame:
        """A row for each component, as in `class_table`, with the `label` of its class."""
        fitted = self._result
        table = class_table(fitted.components).drop(columns="colour").rename_axis("component")
        table.insert(0, "label", fitted.owners + 1)
        return table

    def _with(self, fitted: Fitted) -> Self:
        other = copy.copy(self)
        other._fitted = fitted
        return other
