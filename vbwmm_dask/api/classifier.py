from vbwmm_dask.classifiers.base import Classifier
from vbwmm_dask.core.errors import NotFittedError

__all__ = ["Classifier", "NotFittedError"]
