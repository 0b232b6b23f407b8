"""Arithmetic on one block of pixels, in numba. Knows neither dask nor xarray."""
