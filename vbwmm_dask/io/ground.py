"""A released import path. Georeferencing lives in `vbwmm_dask.geo`."""

from vbwmm_dask.geo.ground import PixelAreas, to_map, to_pixels

__all__ = ["PixelAreas", "to_map", "to_pixels"]
