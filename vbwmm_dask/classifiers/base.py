"""What all classifiers share: options, the frame of a fit, prediction, and saving."""

import inspect
import json
import secrets
import warnings
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from html import escape
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from vbwmm_dask.analysis.preparation import Prepared
from vbwmm_dask.classifiers import prediction
from vbwmm_dask.classifiers.fitted import Fitted
from vbwmm_dask.classifiers.loop import Steps
from vbwmm_dask.classifiers.regrouping import Regrouping
from vbwmm_dask.classifiers.saved import model_file
from vbwmm_dask.classifiers.saved.checkpoint import Checkpoint
from vbwmm_dask.core import options
from vbwmm_dask.core.errors import ConvergenceWarning, InputError, NotFittedError
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.core.progress import Progress, Step, on_calling_thread, reporting
from vbwmm_dask.core.version import __version__
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.io.attributes import as_scene
from vbwmm_dask.io.scene import open_scene, open_scenes
from vbwmm_dask.io.storage.atomic import StorageOptions, StrPath
from vbwmm_dask.io.storage.clashes import input_files, protect, with_input_files
from vbwmm_dask.kernels.jit import announcing_compilation
from vbwmm_dask.maps.class_table import class_table, table_html
from vbwmm_dask.model.conversion import plane_change
from vbwmm_dask.validation import dates, values

_QUAD_POL = {3: ("HH", "HV", "VV"), 4: ("HH", "HV", "VH", "VV")}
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

    @abstractmethod
    def _prepare(self, scenes: Sequence[Scene], **common: Any) -> Prepared:
        """`prepare` with this method's options, and the `common` ones of every fit."""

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
        if not self.converged_:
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

    def predict(self, scene: Any, **scene_options: Any) -> xr.DataArray:
        """Lazy uint8 labels (y, x): 0 for no data, and classes from 1 by rising power.

        A cube gives (time, y, x), unless the dates were fitted together. Such a model takes
        any of the fitted dates, and refuses others.

        `scene_options` are keywords of `open_scene`. The scene is checked as in `fit`: files and
        NumPy arrays at once, from a few tiles, and other dask arrays as they are computed.

        If the fitted scene was multilooked, so is this one, unless its looks show that it has
        been. An `InputWarning` says when it is. The map's size depends on that, so a few tiles of
        any scene are then read at once.
        """
        return self.predict_dataset(scene, **scene_options)["labels"]

    def predict_proba(self, scene: Any, **scene_options: Any) -> xr.DataArray:
        """Lazy float32 probabilities (class, y, x), NaN where there is no data.

        The coordinate `class` has the labels, and `class_name` any names.
        """
        return self.predict_dataset(scene, probability=True, **scene_options)["probability"]

    def predict_dataset(
        self,
        scene: Any,
        *,
        confidence: bool = False,
        probability: bool = False,
        **scene_options: Any,
    ) -> xr.Dataset:
        """Lazy `labels`, and as asked `confidence` (the largest probability) and `probability`.

        Computed together, as `write_map` does, they take a single pass over the scene.
        """
        return self._predicted(scene, scene_options, confidence=confidence, probability=probability)

    def _predicted(self, scene: Any, scene_options: dict[str, Any], **layers: bool) -> xr.Dataset:
        fitted = self._result
        used = {"estimator": type(self).__name__, "version": __version__} | self._fitted_params
        used |= {"filter_used": self.filter_, "n_classes_found": self.n_classes_}
        result = prediction.classify(fitted, scene, scene_options, json.dumps(used), **layers)
        return with_input_files(result, self)

    def match_scene(self, scene: Any, **scene_options: Any) -> xr.DataArray:
        """The scene on the grid of its map: multilooked, if `predict` would do that.

        It is checked at once, and refused if it has no valid pixel.
        """
        scene = open_scene(scene, **scene_options)
        prediction.check_pixels(as_scene(scene))
        return prediction.scene_for(self._result, scene)[0]

    def fit_predict(self, scene: Any, y: None = None, **fit_options: Any) -> xr.DataArray:
        """`fit`, then `predict` on the same scene."""
        scene_options, others = split_scene_options(fit_options)
        scene = open_scene(scene, **scene_options)
        storage_options = scene_options.get("storage_options")
        return self.fit(scene, storage_options=storage_options, **others).predict(scene)

    def score(self, scene: Any, y: None = None, **scene_options: Any) -> float:
        """The log-likelihood of a valid pixel and date, on average, in nats, without neighbours."""
        return prediction.log_likelihood(self._result, scene, scene_options)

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

    def class_table(self) -> pd.DataFrame:
        """A row for each label.

        The columns are `name` once classes are named, `hint`, `share`, `looks`, `looks_low`,
        `looks_high`, `power_db`, `entropy`, `alpha`, `texture` and `colour`, less those that the
        data or the method cannot give. Those of a series are pooled over its dates.
        """
        return class_table(self._result.classes, self._result.components)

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
        if "_fitted" not in vars(self):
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
    def _restored(cls, params: dict[str, Any], fitted: Fitted) -> Self:
        restored = cls().set_params(**params)
        options.check_options(restored)
        restored._fitted, restored._fitted_params = fitted, restored.get_params()
        return restored

    @property
    def _result(self) -> Fitted:
        if "_fitted" not in vars(self):
            raise NotFittedError(f"This {type(self).__name__} is not fitted. Call fit or load.")
        return self._fitted

    @property
    def fitted_params_(self) -> dict[str, Any]:
        """The options of the fit. Unlike `get_params`, they do not follow a later `set_params`."""
        _ = self._result  # This raises before a fit.
        return dict(self._fitted_params)

    @property
    def n_classes_(self) -> int:
        """The number of classes."""
        return len(self._result.classes)

    @property
    def classes_(self) -> np.ndarray:
        """Each class's name, or before any naming its label. Item k belongs to label k + 1."""
        names = self._result.classes.names
        return np.arange(1, self.n_classes_ + 1) if names is None else names.copy()

    @property
    def looks_(self) -> np.ndarray:
        """Each class's number of looks, after the filter. Row k belongs to label k + 1."""
        return self._result.classes.looks

    @property
    def looks_interval_(self) -> np.ndarray | None:
        """The 95% credible interval of the looks, (class, 2); None where they are not inferred."""
        return self._result.classes.looks_interval

    @property
    def texture_(self) -> np.ndarray | None:
        """Each class's λ: the smaller, the more its power varies. None without texture."""
        return self._result.classes.texture

    @property
    def shares_(self) -> np.ndarray:
        """Each class's share of the probabilities in the last pass. `areas` counts the map."""
        counts = self._result.classes.counts
        return counts / counts.sum()

    @property
    def means_(self) -> np.ndarray:
        """Each class's mean matrix (class, d, d), in the basis and units of the fitted scene."""
        return self._as_fitted(self._result.classes.means)

    @property
    def dates_(self) -> tuple[str, ...] | None:
        """The dates that were fitted together, or their numbers. None for single dates."""
        return self._result.classes.dates

    @property
    def dated_means_(self) -> np.ndarray | None:
        """The temporal signatures (class, date, d, d), NaN on a date that a class lacks."""
        dated = self._result.classes.signatures
        return None if dated is None else self._as_fitted(dated.means.swapaxes(0, 1))

    @property
    def dated_powers_(self) -> dict[str, np.ndarray] | None:
        """The temporal signatures in dB (class, date), by channel. None for single dates."""
        classes, names = self._result.classes, self._result.scene.channels
        if classes.signatures is None:
            return None
        layout, gains = classes.layout, np.ones(classes.layout.dim)
        if layout.has_phase and layout.dim > 2:
            layout = Layout("covariance", layout.dim)
            # A 3×3 matrix holds √2·HV.
            names, gains = _QUAD_POL[layout.dim], np.array([1, 2, 1] if layout.dim == 3 else gains)
        names = names or tuple(layout.plane_names[plane] for plane in layout.diagonal)
        change = plane_change(classes.layout, layout)[layout.diagonal]
        with np.errstate(divide="ignore"):
            decibels = 10 * np.log10(classes.signatures.means @ change.T / gains)
        return dict(zip(names, decibels.T, strict=True))

    def _as_fitted(self, means: np.ndarray) -> np.ndarray:
        classes, source = self._result.classes, self._result.recipe.source_layout
        own = (
            Layout(source.basis, classes.layout.dim) if classes.layout.has_phase else classes.layout
        )
        return own.to_matrices(np.moveaxis(means @ plane_change(classes.layout, own).T, -1, 0))

    @property
    def lower_bounds_(self) -> np.ndarray:
        """The bound after each full-scene iteration, in nats per valid pixel and date."""
        return np.array(self._result.history.lower_bounds)

    @property
    def sample_bounds_(self) -> np.ndarray:
        """The bound on the sample, at each iteration of the search."""
        return np.array(self._result.history.sample_bounds)

    @property
    def n_iter_(self) -> int:
        """The passes over the whole scene."""
        return self._result.history.n_iter

    @property
    def converged_(self) -> bool:
        """Whether the fit settled before `max_iter`."""
        return self._result.history.converged

    @property
    def filter_(self) -> str:
        """The speckle filter that was used."""
        return str(self._result.recipe.filter)

    @property
    def multilook_(self) -> tuple[int, int]:
        """The rows and columns by which the fitted scene was multilooked; (1, 1) if it was not."""
        return self._result.scene.multilook

    @property
    def input_looks_(self) -> float:
        """The rough looks of the fitted scene, after multilooking and before the filter."""
        return self._result.scene.input_looks

    @property
    def pixel_counts_(self) -> dict[str, int]:
        """How many pixels were `valid`, `masked`, and `repaired` among the valid."""
        scene = self._result.scene
        return {"valid": scene.n_valid, "masked": scene.n_masked, "repaired": scene.n_repaired}
