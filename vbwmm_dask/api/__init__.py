"""Estimators and functions on xarray objects."""
