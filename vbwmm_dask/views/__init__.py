"""Plots, the HTML report and the xarray accessor."""
