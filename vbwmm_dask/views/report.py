"""One self-contained HTML page about a classification."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

import jinja2
from matplotlib import rc_context
from matplotlib.figure import Figure
from PIL import Image

from vbwmm_dask.core.progress import Progress, reporting
from vbwmm_dask.core.version import __version__
from vbwmm_dask.io.scene import open_scene
from vbwmm_dask.io.storage.atomic import StorageOptions, StrPath, atomic_write, check_target
from vbwmm_dask.io.tables.label_map import LabelMap, date_texts
from vbwmm_dask.io.tables.labels import opened_labels
from vbwmm_dask.maps.colours import TYPICAL
from vbwmm_dask.views.facts import fit_facts, pixel_metres, scene_facts
from vbwmm_dask.views.map_levels import (
    MOST_LEVELS,
    components_of,
    is_made_by,
    other_levels,
    shown_level,
    small_maps,
)
from vbwmm_dask.views.pictures import check_same_size, scene_picture
from vbwmm_dask.views.plots import plot_bound, plot_history, plot_looks

if TYPE_CHECKING:
    from vbwmm_dask.classifiers.base import Classifier

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def write_report(
    path: StrPath,
    model: Classifier,
    scene: Any,
    labels: Any = None,
    *,
    command: str | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    progress: Progress | None = None,
) -> None:
    """Write one HTML page with the scene, the map, the classes and the fit.

    In it the classes can be cut at another level, named and joined, and saved as a legend file.
    The page needs no other file and no network, and stays under 10 MB for any scene.

    Parameters
    ----------
    path : str, path or URL
        The page appears whole or not at all.
    model : fitted classifier
    scene : DataArray, or anything that `open_scene` takes
    labels : DataArray, optional
        The map of the scene, as (y, x) or (time, y, x). The default predicts it. Labels that were
        since joined or recoded are listed without the model's columns and levels.
    command : str, optional
        What reproduces the map. The default is the Python call.
    overwrite : bool
        Whether to replace an existing file.
    storage_options : dict, optional
        Passed to fsspec for a URL.
    progress : callable, optional
        Called with a `Step` as the scene is read, in the calling thread.
    """
    check_target(path, overwrite, storage_options)
    is_converged, scene = model.converged_, open_scene(scene)
    labels = LabelMap.of(model.predict(scene) if labels is None else opened_labels(labels))
    if labels.shape != scene.shape[-4:-2] and model.multilook_ != (1, 1):
        scene = model.match_scene(scene)
    check_same_size(scene, labels)
    components = components_of(model, scene)
    if components is not None and components.array.shape != labels.array.shape:
        components = None
    with reporting("report", progress):
        maps = small_maps(labels, components)
    with reporting("picture", progress):
        picture = scene_picture(scene)
    maker = model if is_made_by(model, labels, maps) else None
    maps = maps if maker else maps[:1]
    shown = shown_level(maker, labels.flags, maps[0])
    count = len({*shown["assignments"]})
    levels = other_levels(model, maps[1]) if len(maps) > 1 and count <= MOST_LEVELS else {}
    metres, source = pixel_metres(labels), scene.attrs.get("source")
    dates = date_texts(labels.times) if labels.is_dated and labels.times is not None else []
    data = {
        "shape": maps[0].pixels.shape[1:],
        "maps": [small.packed() for small in maps],
        "unit": maps[0].unit,
        "typical": list(TYPICAL.values()),
        "dates": dates,
        "shown": count,
        "levels": levels | {count: {"assignments": shown["assignments"]}},
        "span": labels.shape[1] * (metres[0] if metres else 1),
        "spanUnit": "m" if metres else "pixels",
    }
    page = _TEMPLATES.get_template("report.html").render(
        title="/".join(PurePath(str(source)).parts[-2:]) if source else "Classification",
        is_converged=is_converged,
        is_models=maker is not None,
        picture=picture,
        # Pixels of longitude and latitude, or of a radar's own grid, are not square on the ground.
        aspect=labels.shape[1] / labels.shape[0] * (metres[0] / metres[1] if metres else 1),
        step=maps[0].step,
        scene_url=_image_url(picture.image.convert("RGB"), "jpeg", quality=88, subsampling=0),
        data=data,
        table=shown["table"],
        columns=set(maker.class_table()) if maker else set(),
        history=_history_chart(maker),
        charts=_charts(model, maker),
        scene_facts=scene_facts(scene, labels),
        fit_facts=fit_facts(model),
        command=command or _python_call(model),
        version=__version__,
    )
    with atomic_write(path, overwrite, storage_options) as scratch:
        # File names need not be valid Unicode.
        scratch.write_text(page, encoding="utf-8", errors="replace")


def _python_call(model: Classifier) -> str:
    call = f"labels = vb.{model!r}.fit_predict(scene)"
    if "name" not in model.class_table():
        return call
    return f"{call}  # Before the classes were named. The saved model holds the names."


def _charts(model: Classifier, maker: Classifier | None) -> dict[str, str]:
    charts = {"The lower bound": _chart(plot_bound, model)} if model.lower_bounds_.size else {}
    if maker and "looks" in maker.class_table():
        charts["Looks of each class"] = _chart(plot_looks, maker)
    return charts


def _history_chart(model: Classifier | None) -> str | None:
    if model is None or model.dated_powers_ is None:
        return None
    return _chart(plot_history, model, len(model.dated_powers_))


def _chart(plot: Callable[..., object], model: Classifier, n_panels: int = 1) -> str:
    size = (6, 2.8) if n_panels == 1 else (12, 3.6)
    figure, file = Figure(size, layout="constrained"), io.BytesIO()
    axes = figure.subplots(1, n_panels)
    with warnings.catch_warnings(), rc_context({"svg.fonttype": "none"}):
        # The browser sets the text, in fonts that have the letters of any name.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        plot(model, ax=axes)
        for ax in figure.axes:
            ax.spines[["top", "right"]].set_visible(False)
        figure.savefig(file, format="svg", metadata={"Date": None})
    return _data_url(file, "svg+xml")


def _image_url(image: Image.Image, kind: str, **options: Any) -> str:
    file = io.BytesIO()
    image.save(file, kind, **options)
    return _data_url(file, kind)


def _data_url(file: io.BytesIO, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"
