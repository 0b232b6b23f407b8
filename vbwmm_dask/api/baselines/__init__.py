"""The classifiers that the paper compares itself with."""

from vbwmm_dask.api.baselines.h_alpha import HAlphaWishart
from vbwmm_dask.api.baselines.wishart_em import WishartEM

__all__ = ["HAlphaWishart", "WishartEM"]
