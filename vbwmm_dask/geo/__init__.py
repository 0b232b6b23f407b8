"""Georeferencing, areas of interest and ground areas. Knows neither files nor dask."""
