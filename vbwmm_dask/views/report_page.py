"""Draw the report's page from pictures and counts. Nothing here reads a pixel of the scene."""

import base64
import hashlib
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import PurePath

import jinja2
import pandas as pd
import xarray as xr
from matplotlib import rc_context
from matplotlib.figure import Figure

from vbwmm_dask.classifiers.base import Classifier
from vbwmm_dask.core.version import __version__
from vbwmm_dask.io.tables.label_map import LabelMap, date_texts
from vbwmm_dask.io.tables.legend_file import fit_mark
from vbwmm_dask.maps.colours import TYPICAL
from vbwmm_dask.maps.mechanisms import SURFACE, VOLUME
from vbwmm_dask.views.decimation import MAX_SIDE
from vbwmm_dask.views.facts import fit_facts, pixel_metres, scene_facts
from vbwmm_dask.views.map_levels import MOST_LEVELS, other_levels, shown_level
from vbwmm_dask.views.overview import SmallMap
from vbwmm_dask.views.pictures import ScenePicture
from vbwmm_dask.views.plots import plot_bound, plot_history, plot_looks

# Of all the scene's pictures, as text. With the maps, the page stays under 10 MB.
_MOST_PICTURE_BYTES = 2 * MAX_SIDE**2
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


@dataclass(frozen=True)
class Contents:
    """All that the page takes from pixels.

    `maps` has the map, then its components if the model made it (`is_model_map`). The rows and
    columns of the suggested `points` count `cell` to one of the map's.
    """

    maps: list[SmallMap]
    pictures: list[ScenePicture]
    is_model_map: bool
    points: pd.DataFrame
    cell: tuple[int, int]


def report_page(
    model: Classifier,
    scene: xr.DataArray,
    labels: LabelMap,
    contents: Contents,
    command: str | None,
) -> str:
    maps, pictures, points = contents.maps, contents.pictures, contents.points
    maker = model if contents.is_model_map else None
    shown = shown_level(maker, labels.flags, maps[0])
    count = len({*shown["assignments"]})
    levels = other_levels(model) if len(maps) > 1 and count <= MOST_LEVELS else {}
    metres, source = pixel_metres(labels), scene.attrs.get("source")
    dates = [] if labels.times is None else date_texts(labels.times)
    data = {
        "size": labels.shape,
        "shape": maps[0].pixels.shape[1:],
        "step": maps[0].step,
        "maps": [small.packed() for small in maps],
        "unit": maps[0].unit,
        "typical": list(TYPICAL.values()),
        "customary": [("water", TYPICAL[SURFACE]), ("forest", TYPICAL[VOLUME])],
        "dates": dates if labels.is_dated else [],
        "shown": count,
        "levels": levels | {count: shown},
        "points": points.to_dict("split", index=False),
        "places": ((points[["row", "col"]].to_numpy() + 0.5) / contents.cell).tolist(),
        # Pixels of longitude and latitude, or of a radar's own grid, are not square on the ground.
        "aspect": labels.shape[1] / labels.shape[0] * (metres[0] / metres[1] if metres else 1),
        "span": labels.shape[1] * (metres[0] if metres else 1),
        "fit": fit_mark(model.component_table()["share"]),
        "spanUnit": "m" if metres else "pixels",
    }
    columns = set(maker.class_table()) if maker else set()
    powers = maker and maker.dated_powers_
    charts = {"The lower bound": _chart(plot_bound, model)} if model.lower_bounds_.size else {}
    if "looks" in columns:
        charts["Looks of each class"] = _chart(plot_looks, model)
    urls, facts = _picture_urls(pictures), scene_facts(scene, labels)
    # A browser may give all local files one store, so what was typed is kept under this key.
    data["key"] = hashlib.sha256(ascii((data, urls, facts)).encode()).hexdigest()
    return _TEMPLATES.get_template("report.html").render(
        title="/".join(PurePath(str(source)).parts[-2:]) if source else "Classification",
        is_converged=model.converged_,
        is_model_map=contents.is_model_map,
        pictures=[*zip(pictures, urls, strict=True)],
        views=_views(dates, labels.is_dated, [picture.date for picture in pictures]),
        data=data,
        shown=shown,
        columns=columns,
        history=powers and _chart(plot_history, model, len(powers)),
        charts=charts,
        scene_facts=facts,
        fit_facts=fit_facts(model),
        command=command or _python_call(model),
        version=__version__,
    )


def _views(dates: list[str], is_dated: bool, pictured: list[str | None]) -> list[tuple[str, int]]:
    """The menu of dates: each entry's text and picture. Picture 0 is the mean, or the only one."""
    if not is_dated and not {*dates} & {*pictured}:
        return [(date or "Mean of all dates", n) for n, date in enumerate(pictured)]
    if dates == pictured[1:]:
        return [(date, n) for n, date in enumerate(dates, 1)]
    return [(date, pictured.index(date) if date in pictured else 0) for date in dates]


def _python_call(model: Classifier) -> str:
    call = f"labels = vb.{model!r}.fit_predict(scene)"
    if "name" not in model.class_table():
        return call
    return f"{call}  # Before the classes were named. The saved model holds the names."


def _chart(plot: Callable[..., object], model: Classifier, n_panels: int = 1) -> str:
    figure, file = Figure((6, 2.8 * n_panels), layout="constrained"), io.BytesIO()
    axes = figure.subplots(n_panels)
    with warnings.catch_warnings(), rc_context({"svg.fonttype": "none"}):
        # The browser sets the text, in fonts that have the letters of any name.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        plot(model, ax=axes)
        for ax in figure.axes:
            ax.spines[["top", "right"]].set_visible(False)
        figure.savefig(file, format="svg", metadata={"Date": None})
    return _data_url(file, "svg+xml")


def _picture_urls(pictures: list[ScenePicture]) -> list[str]:
    images = [picture.image.convert("RGB") for picture in pictures]
    while True:
        urls = []
        for image in images:
            image.save(file := io.BytesIO(), "jpeg", quality=88, subsampling=0)
            urls.append(_data_url(file, "jpeg"))
        if sum(map(len, urls)) <= _MOST_PICTURE_BYTES or max(images[0].size) == 1:
            return urls
        images = [i.resize((max(1, i.width * 3 // 4), max(1, i.height * 3 // 4))) for i in images]


def _data_url(file: io.BytesIO, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"
