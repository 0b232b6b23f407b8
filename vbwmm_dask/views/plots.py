"""Draw a scene, a map, and a model's bound, looks and signatures with matplotlib."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.colors import to_rgba_array
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.scene import open_scene
from vbwmm_dask.io.storage.atomic import StorageOptions, StrPath, atomic_write, check_target
from vbwmm_dask.io.storage.journal import located
from vbwmm_dask.io.tables.flags import unnamed
from vbwmm_dask.io.tables.label_map import LabelMap, date_texts
from vbwmm_dask.views.decimation import picked, step_for
from vbwmm_dask.views.map_axes import draw_picture, map_grid
from vbwmm_dask.views.pictures import check_same_size, scene_pictures

if TYPE_CHECKING:
    from vbwmm_dask.classifiers.base import Classifier

_LEGEND_ROWS = 20
_MOST_LEGEND_ENTRIES = 60
_MOST_TICKS = 30
_PANEL_INCHES = 6.0
_MOST_PANELS, _PANEL_COLUMNS = 12, 4
_DASHES: tuple[Any, ...] = ("-", "--", ":", "-.")


def plot_pauli(scene: Any, *, ax: Axes | None = None, coordinates: str = "map") -> Axes:
    """Draw the Pauli image, or for other data than quad-pol a composite of its channels.

    Parameters
    ----------
    scene : DataArray, or anything that `open_scene` takes
        Of any size: it is averaged down block by block, and over its dates if it has several.
    ax : matplotlib.axes.Axes, optional
        The default is a new figure's.
    coordinates : {"map", "pixels"}
        The axes are in the scene's CRS, so that points and parcels can be laid over it. With
        "pixels", or without a CRS and a geotransform, they count columns and rows.
    """
    scene = open_scene(scene)
    grid, (picture,) = map_grid(scene, coordinates), scene_pictures(scene, each_date=False)
    rgba, shape = np.asarray(picture.image), scene.shape[-4:-2]
    ax = draw_picture(rgba, shape, grid, ax or _new_axes(), "antialiased")
    ax.set_title(f"{picture.title}: {picture.key}", parse_math=False, fontsize="medium")
    return ax


def plot_map(
    labels: Any, *, ax: Axes | None = None, legend: bool = True, coordinates: str = "map"
) -> Axes:
    """Draw a map in its classes' colours, with no data left clear.

    Parameters
    ----------
    labels : DataArray, Dataset or array
        Labels (y, x) of any size, or the path of a map. Lazy ones are computed, and subsampled
        block by block. Labels (time, y, x) get a panel for each date, or for 12 evenly spread ones.
    ax : matplotlib.axes.Axes, optional
        The default is a new figure's. Given axes show the first date; choose another with `sel`.
    legend : bool
        Whether to list the classes beside the map; the first 60, if there are more.
    coordinates : {"map", "pixels"}
        The axes are in the map's CRS, so that points and parcels can be laid over it. With
        "pixels", or without a CRS and a geotransform, they count columns and rows.
    """
    labels = LabelMap.of(labels)
    grid = map_grid(labels.array, coordinates)
    if not labels.is_dated or labels.times is None:
        return _draw_map(labels, 0, grid, ax, legend)
    texts = date_texts(labels.times)
    dates = np.linspace(0, len(texts) - 1, 1 if ax else min(len(texts), _MOST_PANELS)).round()
    axes = [ax] if ax else _new_panels(len(dates))
    last = min(len(axes), _PANEL_COLUMNS) - 1
    for number, (panel, date) in enumerate(zip(axes, dates.astype(int), strict=True)):
        _draw_map(labels, date, grid, panel, legend and number == last)
        panel.set_title(f"{texts[date]} ({date + 1} of {len(texts)})", fontsize="medium")
        if grid and not ax:
            panel.label_outer()
    return axes[last]


def plot_bound(model: Classifier, *, ax: Axes | None = None) -> Axes:
    """Draw the variational lower bound by iteration: on the sample, then on the whole scene.

    The two curves are of different pixels and classes, so only the rise within each has meaning.

    Raises
    ------
    InputError
        If the method has no bound.
    """
    bounds = model.lower_bounds_
    if not bounds.size:
        raise InputError(f"{type(model).__name__} has no lower bound. Plot a VBWMM's.")
    ax = ax or _new_axes()
    first = model.sample_bounds_
    ax.plot(len(first) + np.arange(len(bounds)) + 1, bounds, ".-", label="whole scene")
    if first.size:
        ax.plot(np.arange(len(first)) + 1, first, ".-", color="0.6", label="sample, before merging")
        ax.legend(loc="best", frameon=False, reverse=True)
    ax.set(xlabel="Iteration", ylabel="Lower bound (nats per pixel)")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax


def plot_looks(model: Classifier, *, ax: Axes | None = None) -> Axes:
    """Draw each class's number of looks in its colour, with the 95% credible interval if any."""
    table = model.class_table()
    ax = ax or _new_axes()
    ax.bar(table.index, model.looks_, color=table["colour"])
    if (interval := model.looks_interval_) is not None:
        low, high = interval.T
        ax.errorbar(table.index, (low + high) / 2, (high - low) / 2, fmt="none", ecolor="black")
    ax.set(xlabel="Class", ylabel="Looks")
    ticks = table.iloc[:: math.ceil(len(table) / _MOST_TICKS)]
    ax.set_xticks(ticks.index)
    if "name" in table:
        ax.set_xticklabels(ticks["name"], rotation=30, ha="right", parse_math=False)
    return ax


def plot_history(model: Classifier, *, ax: Axes | Sequence[Axes] | None = None) -> Axes:
    """Draw each class's temporal signature in dB, for a model fitted with ``dates="together"``.

    Parameters
    ----------
    model : fitted classifier
    ax : matplotlib.axes.Axes or a sequence of them, optional
        One for each channel, as in the default new figure; or one for all, which then differ by
        their dashes. The last is returned.

    Raises
    ------
    InputError
        If the model was not fitted to several dates together.
    """
    if (powers := model.dated_powers_) is None or model.dates_ is None:
        raise InputError("This model has no signatures. Fit several dates with dates='together'.")
    table = model.class_table()
    colours, names = table["colour"], table.get("name", table.index.map(unnamed))
    axes = _new_panels(len(powers)) if ax is None else np.ravel(np.array(ax, object)).tolist()
    if len(axes) not in (1, len(powers)):
        raise InputError(f"There are {len(axes)} axes. Give 1, or {len(powers)} for the channels.")
    is_shared, dates = len(axes) < len(powers), _date_axis(model.dates_)
    for panel, dashes, (channel, power) in zip(cycle(axes), _DASHES, powers.items(), strict=False):
        for colour, values in zip(colours, power, strict=True):
            panel.plot(dates, values, ".", linestyle=dashes if is_shared else "-", color=colour)
        panel.set_title("" if is_shared else channel, parse_math=False, fontsize="medium")
        if dates.dtype.kind == "M":
            panel.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=6))
            panel.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        else:
            panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes[0].set_ylabel("Power (dB)")
    entries = [(Patch(color=colour), name) for colour, name in zip(colours, names, strict=True)]
    lines = [Line2D([], [], color="black", linestyle=dashes) for dashes in _DASHES]
    _draw_legend(axes[-1], [*entries, *zip(lines * is_shared, powers, strict=False)])
    return axes[-1]


def _date_axis(dates: Sequence[str]) -> np.ndarray:
    is_counted = all(date.isdecimal() for date in dates)
    return np.array(dates).astype(int if is_counted else "datetime64[s]")


def check_figure(path: StrPath, overwrite: bool, storage_options: StorageOptions = None) -> None:
    check_target(path, overwrite, storage_options)
    if located(path).suffix[1:] not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(
            f"{located(path).name} names no picture format. End it in .png, .jpg, .svg or .pdf."
        )


def save_overview(path: StrPath, scene: Any, labels: Any, *, overwrite: bool = False) -> None:
    """Write the scene's picture beside its map, in the format that ends `path`."""
    check_figure(path, overwrite)
    scene, labels = open_scene(scene), LabelMap.of(labels)
    check_same_size(scene, labels)
    height = _PANEL_INCHES * np.clip(labels.shape[0] / labels.shape[1], 0.6, 1.5)
    figure = Figure((2 * _PANEL_INCHES + 2, height + 0.6), dpi=130, layout="compressed")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    plot_pauli(scene, ax=left, coordinates="pixels")
    _draw_map(labels, 0, None, right, legend=True)
    with atomic_write(path, overwrite) as scratch:
        figure.savefig(scratch, bbox_inches="tight")


def _new_axes() -> Axes:
    # pyplot picks a display, which only a caller without axes of its own wants.
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def _new_panels(count: int) -> list[Axes]:
    import matplotlib.pyplot as plt

    cols, rows = min(count, _PANEL_COLUMNS), math.ceil(count / _PANEL_COLUMNS)
    figure = plt.figure(figsize=(3.4 * cols + 1.5, 3.2 * rows), layout="constrained")
    return [figure.add_subplot(rows, cols, number + 1) for number in range(count)]


def _draw_map(
    labels: LabelMap, date: int, grid: Georef | None, ax: Axes | None, legend: bool
) -> Axes:
    flags, small = labels.flags, picked(labels.by_date[date], step_for(labels.shape))
    palette = (255 * to_rgba_array(["none", *flags.palette])).round().astype(np.uint8)
    ax = draw_picture(palette[small], labels.shape, grid, ax or _new_axes(), "nearest")
    shown, names = flags.labels_with(np.unique(small)), {**flags.hints, **flags.names}
    ax.set_title(f"{len(shown)} class{'es' * (len(shown) != 1)}", fontsize="medium")
    if legend and shown:
        entries = [(Patch(color=flags.colour(n)), f"{n} {names.get(n, '')}".strip()) for n in shown]
        _draw_legend(ax, entries)
    return ax


def _draw_legend(ax: Axes, entries: list[tuple[Any, str]]) -> None:
    handles, names = zip(*entries[:_MOST_LEGEND_ENTRIES], strict=True)
    box = ax.legend(
        handles,
        ["name"] * len(names),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        ncols=math.ceil(len(names) / _LEGEND_ROWS),
        fontsize="small",
        frameon=False,
    )
    # Given to `legend`, a name that starts with _ would be left out.
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
