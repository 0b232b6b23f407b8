"""Unsupervised classification of polarimetric SAR scenes, on Dask."""
