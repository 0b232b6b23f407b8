"""One self-contained HTML page about a classification."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

import jinja2
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image

from vbwmm_dask.core.version import __version__
from vbwmm_dask.io.atomic import StrPath, atomic_write, check_target
from vbwmm_dask.io.scene import layout_of, open_scene
from vbwmm_dask.maps.class_table import table_html
from vbwmm_dask.views.pictures import check_same_size, map_picture, scene_picture
from vbwmm_dask.views.plots import plot_bound, plot_looks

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
) -> None:
    """Write one HTML page with the scene, the map, the classes and the fit.

    The page needs no other file and no network, and stays under 10 MB for any scene.

    Parameters
    ----------
    path : str or path
        The page appears whole or not at all.
    model : fitted classifier
    scene : DataArray, or anything that `open_scene` takes
    labels : DataArray, optional
        The model's map of the scene. The default predicts it.
    command : str, optional
        What reproduces the map. The default is the Python call.
    overwrite : bool
        Whether to replace an existing file.
    """
    check_target(path, overwrite)
    table, scene = model.class_table(), open_scene(scene)
    colours = {"flag_colors": " ".join(table["colour"])}
    classes = map_picture(model.predict(scene) if labels is None else labels, colours)
    check_same_size(scene, classes)
    table["colour"] = classes.colours[: len(table)]
    picture = scene_picture(scene)
    source = scene.attrs.get("source")
    charts = {
        "The lower bound": _chart(plot_bound, model) if model.lower_bounds_.size else None,
        "Looks of each class": _chart(plot_looks, model) if "looks" in table else None,
    }
    page = _TEMPLATES.get_template("report.html").render(
        title="/".join(PurePath(str(source)).parts[-2:]) if source else "Classification",
        model=model,
        picture=picture,
        scene_url=_image_url(picture.image.convert("RGB"), "jpeg", quality=88, subsampling=0),
        map_url=_image_url(classes.image, "png"),
        table=table_html(table),
        columns=set(table),
        charts={title: url for title, url in charts.items() if url},
        scene_facts=_scene_facts(scene),
        fit_facts=_fit_facts(model),
        command=command or f"labels = vb.{model!r}.fit_predict(scene)",
        version=__version__,
    )
    with atomic_write(path, overwrite) as scratch:
        # File names need not be valid Unicode.
        scratch.write_text(page, encoding="utf-8", errors="replace")


def _scene_facts(scene: xr.DataArray) -> dict[str, Any]:
    facts = {
        "Source": scene.attrs.get("source"),
        "Format": scene.attrs.get("format"),
        "Size": f"{scene.shape[0]:,} rows × {scene.shape[1]:,} columns",
        "Matrices": layout_of(scene).name,
    }
    return {name: value for name, value in facts.items() if value}


def _fit_facts(model: Classifier) -> dict[str, Any]:
    return {
        "Method": type(model).__name__,
        "Speckle filter": model.filter_,
        "Iterations": f"{model.n_iter_}, {'converged' if model.converged_ else 'not converged'}",
    } | {f"{kind.capitalize()} pixels": f"{n:,}" for kind, n in model.pixel_counts_.items()}


def _chart(plot: Callable[..., object], model: Classifier) -> str:
    figure, file = Figure((6, 2.8), layout="constrained"), io.BytesIO()
    ax = figure.subplots()
    plot(model, ax=ax)
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(file, format="svg", metadata={"Date": None})
    return _data_url(file, "svg+xml")


def _image_url(image: Image.Image, kind: str, **options: Any) -> str:
    file = io.BytesIO()
    image.save(file, kind, **options)
    return _data_url(file, kind)


def _data_url(file: io.BytesIO, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"
