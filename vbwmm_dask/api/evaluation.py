from vbwmm_dask.maps.evaluation import Scores, evaluate

__all__ = ["Scores", "evaluate"]
