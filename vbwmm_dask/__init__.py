"""Unsupervised classification of polarimetric SAR scenes, on Dask."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

import wrapt

from vbwmm_dask.core.errors import ConvergenceWarning, InputError, ResourceError, VBWMMError
from vbwmm_dask.core.version import __version__
from vbwmm_dask.views import accessor as _accessor

if TYPE_CHECKING:
    from vbwmm_dask.api.baselines import HAlphaWishart, WishartEM
    from vbwmm_dask.api.comparison import compare
    from vbwmm_dask.api.decomposition import h_a_alpha
    from vbwmm_dask.api.enl import estimate_looks
    from vbwmm_dask.api.estimator import VBWMM
    from vbwmm_dask.api.evaluation import evaluate
    from vbwmm_dask.api.methods import load
    from vbwmm_dask.api.multilook import multilook
    from vbwmm_dask.api.simulation import simulate
    from vbwmm_dask.io.scene import open_scene
    from vbwmm_dask.io.writers import write_map, write_scene
    from vbwmm_dask.views.plots import plot_bound, plot_looks, plot_map, plot_pauli
    from vbwmm_dask.views.progress import ProgressDisplay
    from vbwmm_dask.views.report import write_report

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "VBWMM": "api.estimator",
    "HAlphaWishart": "api.baselines",
    "WishartEM": "api.baselines",
    "ProgressDisplay": "views.progress",
    "compare": "api.comparison",
    "estimate_looks": "api.enl",
    "evaluate": "api.evaluation",
    "h_a_alpha": "api.decomposition",
    "load": "api.methods",
    "multilook": "api.multilook",
    "open_scene": "io.scene",
    "plot_bound": "views.plots",
    "plot_looks": "views.plots",
    "plot_map": "views.plots",
    "plot_pauli": "views.plots",
    "simulate": "api.simulation",
    "write_map": "io.writers",
    "write_report": "views.report",
    "write_scene": "io.writers",
}

__all__ = [
    "VBWMM",
    "ConvergenceWarning",
    "HAlphaWishart",
    "InputError",
    "ProgressDisplay",
    "ResourceError",
    "VBWMMError",
    "WishartEM",
    "__version__",
    "compare",
    "estimate_looks",
    "evaluate",
    "h_a_alpha",
    "load",
    "multilook",
    "open_scene",
    "plot_bound",
    "plot_looks",
    "plot_map",
    "plot_pauli",
    "simulate",
    "write_map",
    "write_report",
    "write_scene",
]

# `.vbwmm` appears once xarray is imported, be that before or after this package.
wrapt.register_post_import_hook(_accessor.register, "xarray")


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
