"""A released import path. Georeferencing lives in `vbwmm_dask.geo`."""

from vbwmm_dask.geo.georef import ControlPoint, Georef

__all__ = ["ControlPoint", "Georef"]
