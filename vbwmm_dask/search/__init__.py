"""From a sample to classes. Knows neither dask nor xarray."""
