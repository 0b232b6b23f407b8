"""Unsupervised classification of polarimetric SAR scenes, on Dask."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from vbwmm_dask.core.errors import ConvergenceWarning, InputError, ResourceError, VBWMMError
from vbwmm_dask.core.version import __version__

if TYPE_CHECKING:
    from vbwmm_dask.api.estimator import VBWMM
    from vbwmm_dask.api.evaluation import evaluate
    from vbwmm_dask.api.methods import load
    from vbwmm_dask.api.simulation import simulate
    from vbwmm_dask.io.scene import open_scene
    from vbwmm_dask.io.writers import write_map, write_scene

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "VBWMM": "api.estimator",
    "evaluate": "api.evaluation",
    "load": "api.methods",
    "open_scene": "io.scene",
    "simulate": "api.simulation",
    "write_map": "io.writers",
    "write_scene": "io.writers",
}

__all__ = [
    "VBWMM",
    "ConvergenceWarning",
    "InputError",
    "ResourceError",
    "VBWMMError",
    "__version__",
    "evaluate",
    "load",
    "open_scene",
    "simulate",
    "write_map",
    "write_scene",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
