"""The names under which `streaming` imports the counting of class areas."""

from vbwmm_dask.io.writers.stack import ClassAreas, Count, count_block

Census = ClassAreas
__all__ = ["Census", "Count", "count_block"]
