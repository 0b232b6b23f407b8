"""The classifiers by name."""

from __future__ import annotations

from vbwmm_dask.api.classifier import Classifier
from vbwmm_dask.api.estimator import VBWMM
from vbwmm_dask.api.model_file import read_model
from vbwmm_dask.io.atomic import StrPath

ESTIMATORS: tuple[type[Classifier], ...] = (VBWMM,)


def load(path: StrPath) -> Classifier:
    """Read a model that `save` wrote, whichever classifier it belongs to."""
    return read_model(path, ESTIMATORS)
