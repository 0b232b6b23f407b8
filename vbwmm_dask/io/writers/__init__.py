"""Write maps and scenes block by block. Each format has its own module, imported on demand."""

from vbwmm_dask.io.writers.dispatch import check_output, check_scene_output, write_map, write_scene

__all__ = ["check_output", "check_scene_output", "write_map", "write_scene"]
