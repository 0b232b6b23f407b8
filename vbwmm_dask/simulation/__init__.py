"""Seeded, lazy scenes whose classes and parameters are known."""

from vbwmm_dask.simulation.parameters import TrueParameters, true_parameters
from vbwmm_dask.simulation.scene import simulate

__all__ = ["TrueParameters", "simulate", "true_parameters"]
