"""The Wishart mixture whose classes split and merge by a goodness-of-fit test."""

from __future__ import annotations

from dataclasses import dataclass

from vbwmm_dask.api import options
from vbwmm_dask.api.classifier import Classifier
from vbwmm_dask.api.options import MAX_CLASSES


@dataclass(kw_only=True, eq=False, repr=False)
class WishartEM(Classifier):
    """A Wishart mixture fitted by EM, with as many classes as a test of fit asks for."""

    relaxed: bool = options.switch(True)
    filter: str = options.speckle_filter("auto")
    confidence_level: float = options.real(0.99, 0.5, 0.99999)
    subsample: int = options.whole(2000, 100, 10**6)
    max_classes: int = options.whole(32, 1, MAX_CLASSES)
    max_iter: int = options.whole(50, 1)
    tol: float = options.real(0.01, 0, 1e3)
