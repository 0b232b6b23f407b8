"""The Wishart classifier that starts from the zones of the H/α plane."""

from __future__ import annotations

from dataclasses import dataclass

from vbwmm_dask.api import options
from vbwmm_dask.api.classifier import Classifier


@dataclass(kw_only=True, eq=False, repr=False)
class HAlphaWishart(Classifier):
    """Wishart k-means, started from the eight zones of the entropy and alpha plane."""

    anisotropy: bool = options.switch(False)
    filter: str = options.speckle_filter("auto")
    max_iter: int = options.whole(10, 1)
    tol: float = options.real(0.05, 0, 1)
