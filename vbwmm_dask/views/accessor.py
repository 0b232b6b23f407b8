"""The `.vbwmm` accessor of DataArrays and Datasets.

This module is loaded as soon as xarray is, so it leaves its other imports until they are used.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from vbwmm_dask.core.errors import InputError

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

    from vbwmm_dask.classifiers.base import Classifier
    from vbwmm_dask.core.progress import Progress


class Accessor:
    """`.vbwmm` on a scene in any form that `open_scene` takes, or on a map.

    Examples
    --------
    >>> import vbwmm_dask as vb
    >>> scene, _ = vb.simulate(128, n_classes=3)
    >>> scene.vbwmm.classify(n_classes=3).shape
    (128, 128)
    """

    def __init__(self, data: xr.DataArray | xr.Dataset) -> None:
        self._data = data

    def classify(
        self, model: Classifier | None = None, *, progress: Progress | None = None, **options: Any
    ) -> xr.DataArray:
        """Return the scene's lazy labels.

        Parameters
        ----------
        model : fitted classifier, optional
            The default fits a `VBWMM` to this scene.
        progress : callable, optional
            As for `fit`.
        **options
            The options of that `VBWMM`, and keywords of `open_scene` such as `scale`.
        """
        from vbwmm_dask.classifiers.base import split_scene_options
        from vbwmm_dask.classifiers.vbwmm import VBWMM

        scene_options, options = split_scene_options(options)
        if model is None:
            model = VBWMM().set_params(**options)
            return model.fit_predict(self._data, progress=progress, **scene_options)
        if options:
            raise InputError(f"A fitted model takes no options. Leave out {', '.join(options)}.")
        return model.predict(self._data, **scene_options)

    def plot_pauli(self, *, ax: Axes | None = None, coordinates: str = "map") -> Axes:
        """Draw the scene, as `plot_pauli` does."""
        from vbwmm_dask.views.plots import plot_pauli

        return plot_pauli(self._data, ax=ax, coordinates=coordinates)

    def plot_map(
        self, *, ax: Axes | None = None, legend: bool = True, coordinates: str = "map"
    ) -> Axes:
        """Draw the map, as `plot_map` does."""
        from vbwmm_dask.views.plots import plot_map

        return plot_map(self._data, ax=ax, legend=legend, coordinates=coordinates)


def register(xarray: Any) -> None:
    if not hasattr(xarray.DataArray, "vbwmm"):
        xarray.register_dataarray_accessor("vbwmm")(Accessor)
        xarray.register_dataset_accessor("vbwmm")(Accessor)
