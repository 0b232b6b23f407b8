"""Unsupervised classification of polarimetric SAR scenes, on Dask."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

import wrapt

from vbwmm_dask.core.errors import (
    ConvergenceWarning,
    InputError,
    InputWarning,
    NotFittedError,
    ResourceError,
    VBWMMError,
)
from vbwmm_dask.core.version import __version__
from vbwmm_dask.views import accessor as _accessor

if TYPE_CHECKING:
    from vbwmm_dask.analysis.decomposition import h_a_alpha
    from vbwmm_dask.analysis.enl import estimate_looks
    from vbwmm_dask.analysis.multilook import multilook
    from vbwmm_dask.classifiers.comparison import compare
    from vbwmm_dask.classifiers.h_alpha import HAlphaWishart
    from vbwmm_dask.classifiers.methods import load
    from vbwmm_dask.classifiers.vbwmm import VBWMM
    from vbwmm_dask.classifiers.wishart_em import WishartEM
    from vbwmm_dask.io.scene import open_scene
    from vbwmm_dask.io.writers import write_map, write_scene
    from vbwmm_dask.maps.areas import areas
    from vbwmm_dask.maps.evaluation import evaluate
    from vbwmm_dask.simulation import simulate
    from vbwmm_dask.views.plots import plot_bound, plot_history, plot_looks, plot_map, plot_pauli
    from vbwmm_dask.views.progress import ProgressDisplay
    from vbwmm_dask.views.report import write_report

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "VBWMM": "classifiers.vbwmm",
    "HAlphaWishart": "classifiers.h_alpha",
    "WishartEM": "classifiers.wishart_em",
    "ProgressDisplay": "views.progress",
    "areas": "maps.areas",
    "compare": "classifiers.comparison",
    "estimate_looks": "analysis.enl",
    "evaluate": "maps.evaluation",
    "h_a_alpha": "analysis.decomposition",
    "load": "classifiers.methods",
    "multilook": "analysis.multilook",
    "open_scene": "io.scene",
    "plot_bound": "views.plots",
    "plot_history": "views.plots",
    "plot_looks": "views.plots",
    "plot_map": "views.plots",
    "plot_pauli": "views.plots",
    "simulate": "simulation",
    "write_map": "io.writers",
    "write_report": "views.report",
    "write_scene": "io.writers",
}

__all__ = [
    "VBWMM",
    "ConvergenceWarning",
    "HAlphaWishart",
    "InputError",
    "InputWarning",
    "NotFittedError",
    "ProgressDisplay",
    "ResourceError",
    "VBWMMError",
    "WishartEM",
    "__version__",
    "areas",
    "compare",
    "estimate_looks",
    "evaluate",
    "h_a_alpha",
    "load",
    "multilook",
    "open_scene",
    "plot_bound",
    "plot_history",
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
