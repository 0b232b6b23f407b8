"""What all classifiers share: options, the frame of a fit, and saving.

The rest is inherited, each part from the one before: `Results`, `Predictor` and `Regrouping`.
"""

import inspect
import secrets
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields
from html import escape
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from vbwmm_dask.analysis.preparation import Prepared, prepare
from vbwmm_dask.classifiers.fitted import Fitted
from vbwmm_dask.classifiers.loop import Steps
from vbwmm_dask.classifiers.regrouping import Regrouping
from vbwmm_dask.classifiers.saved import model_file
from vbwmm_dask.classifiers.saved.checkpoint import Checkpoint
from vbwmm_dask.core import options
from vbwmm_dask.core.errors import ConvergenceWarning, InputError
from vbwmm_dask.core.progress import Progress, Step, on_calling_thread, reporting
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.io.attributes import as_scene
from vbwmm_dask.io.scene import open_scene, open_scenes
from vbwmm_dask.io.storage.atomic import StorageOptions, StrPath
from vbwmm_dask.io.storage.clashes import input_files, protect
from vbwmm_dask.kernels.jit import announcing_compilation
from vbwmm_dask.maps.class_table import table_html
from vbwmm_dask.validation import dates, values

_COMPILING = "Compiling the kernels for this machine. This happens once."


def split_scene_options(given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords of `open_scene`, and the others."""
    known = inspect.signature(open_scene).parameters
    own = {name: value for name, value in given.items() if name in known}
    return own, {name: value for name, value in given.items() if name not in own}


@dataclass(kw_only=True, eq=False, repr=False)
class Classifier(Steps, Regrouping):
    """A subclass declares its options as fields, with the helpers in `options`, and its `Steps`."""

    random_state: int | None = options.seed()
    dates: str = options.choice("apart", "together")

    _HAS_SIGNATURES: ClassVar[bool] = False

    def _prepare(self, scenes: Sequence[Scene], **common: Any) -> Prepared:
        """`prepare` with this method's options, and the `common` ones of every fit."""
        return prepare(scenes, self.filter, **common)

    def fit(
        self,
        scene: Any,
        y: None = None,
        *,
        progress: Progress | None = None,
        checkpoint: StrPath | None = None,
        **scene_options: Any,
    ) -> Self:
        """Find the scene's classes, on the active dask Client or else on local threads.

        Parameters
        ----------
        scene : DataArray, or anything that `open_scene` takes
            Matrices (y, x, i, j) or (time, y, x, i, j), chunked or not. A list of scenes on one
            grid is a series of dates. Scenes on different grids get one legend.
        y : None
            Ignored. scikit-learn passes it.
        progress : callable, optional
            Called with a `Step` at each stage and iteration, in the calling thread.
        checkpoint : path or URL, optional
            A folder for the state after each iteration. The same call resumes from it. A URL is
            reached with the scene's `storage_options`.
        **scene_options
            Keywords of `open_scene`, such as `scale`, `nodata` or `bands`.

        Returns
        -------
        self

        Raises
        ------
        InputError
            If an option, the scene or the checkpoint cannot be used.
        ResourceError
            If memory is short, or the workers cannot do the work.

        Warns
        -----
        ConvergenceWarning
            If the iteration limit ends the fit.
        InputWarning
            If the values do not look like power, or fill or wild values were masked.
        """
        options.check_options(self)
        report = on_calling_thread(progress)
        identity = {"estimator": type(self).__name__} | self._plain_params()
        scenes = self._arranged(arrays := open_scenes(scene, **scene_options), report)
        seed = secrets.randbits(63) if self.random_state is None else int(self.random_state)
        saved = Checkpoint(checkpoint, identity, seed, scene_options.get("storage_options"))
        with (
            announcing_compilation(lambda: report(Step("compile", note=_COMPILING))),
            reporting("sample", report),
        ):
            prepared = self._prepare(scenes, seed=saved.seed, progress=report, **saved.sampling)
            with reporting("pass"):
                self._fitted = self._iterate(prepared, saved, report)
        self._fitted_params = self._plain_params()
        self._input_files = dict.fromkeys(input_files(*arrays), "data")
        n_wanted = sum(scene.n_pixels * scene.metadata.aoi_share for scene in scenes)
        values.check_masked(self._fitted.scene.n_valid, n_wanted, scenes[0].metadata)
        # Without `tol`, k-means is meant to make all its passes.
        if not self.converged_ and (self.tol or not self._IS_KMEANS):
            warnings.warn(
                f"The fit had not converged by iteration {self.n_iter_}. The map is usable; "
                "raise max_iter or tol for a settled one.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self

    def _arranged(self, arrays: list[xr.DataArray], progress: Progress) -> list[Scene]:
        """Series if the dates count together, and else single dates."""
        if self.dates == "together":
            scenes = list(map(as_scene, dates.together(arrays)))
        else:
            scenes = [date for array in arrays for date in as_scene(array).each_date()]
        if scenes[0].n_dates == 1:
            dates.check_directions(arrays)
        if scenes[0].n_dates > 1:
            if not self._HAS_SIGNATURES:
                raise InputError(
                    f"{type(self).__name__} cannot take dates together. Use --dates apart "
                    "(dates='apart') for a map of each date, or the method svvbwmm."
                )
            span = dates.span_of(scenes[0].metadata.dates)
            progress(Step("sample", note=f"Each class is a temporal signature over {span}."))
        elif len(scenes) > 1:
            progress(Step("sample", note=f"One legend for {len(scenes)} scenes or dates."))
        return scenes

    def fit_predict(self, scene: Any, y: None = None, **fit_options: Any) -> xr.DataArray:
        """`fit`, then `predict` on the same scene."""
        scene_options, others = split_scene_options(fit_options)
        scene = open_scene(scene, **scene_options)
        storage_options = scene_options.get("storage_options")
        return self.fit(scene, storage_options=storage_options, **others).predict(scene)

    def save(
        self, path: StrPath, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write the fitted model as JSON, whole or not at all, to a path or an fsspec URL."""
        fitted, name = self._result, type(self).__name__
        protect([path], *(file for file, kind in self._input_files.items() if kind != "model"))
        model_file.write_model(path, overwrite, name, self._fitted_params, fitted, storage_options)

    @classmethod
    def load(cls, path: StrPath, *, storage_options: StorageOptions = None) -> Self:
        """Read a model of this class that `save` wrote."""
        return model_file.read_model(path, (cls,), storage_options)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The options, by name."""
        return {option.name: getattr(self, option.name) for option in fields(self)}

    def set_params(self, **params: Any) -> Self:
        """Change options for the next fit."""
        if unknown := sorted(params.keys() - self.get_params().keys()):
            known = ", ".join(sorted(self.get_params()))
            raise InputError(f"{type(self).__name__} has no option {unknown[0]}. It has {known}.")
        vars(self).update(params)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

    def __sklearn_tags__(self) -> Any:
        # Only scikit-learn calls this, so it is there.
        from sklearn.utils import Tags, TargetTags

        return Tags("clusterer", TargetTags(required=False))

    def __repr__(self) -> str:
        changed = (
            f"{option.name}={getattr(self, option.name)!r}"
            for option in fields(self)
            if getattr(self, option.name) != option.default
        )
        return f"{type(self).__name__}({', '.join(changed)})"

    def _repr_html_(self) -> str:
        call = f"<code>{escape(repr(self))}</code>"
        if not self.__sklearn_is_fitted__():
            return f"<p>{call}, not fitted</p>"
        counts = ", ".join(f"{count:,} {kind}" for kind, count in self.pixel_counts_.items())
        return (
            f"<p>{call}<br>Classes: {self.n_classes_}. Iterations: {self.n_iter_}, "
            f"{'converged' if self.converged_ else 'not converged'}. Filter: {self.filter_}. "
            f"Pixels: {counts}.</p>{table_html(self.class_table())}"
        )

    def _plain_params(self) -> dict[str, Any]:
        params = self.get_params().items()
        return {name: v.item() if isinstance(v, np.generic) else v for name, v in params}

    @classmethod
    def _restored(cls, params: dict[str, Any], fitted: Fitted, path: str) -> Self:
        restored = cls().set_params(**params)
        options.check_options(restored)
        restored._fitted, restored._fitted_params = fitted, restored.get_params()
        restored._input_files = dict.fromkeys(input_files(path), "model")
        return restored
