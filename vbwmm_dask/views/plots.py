"""Draw a scene, a map, and a model's bound and looks with matplotlib."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.io.atomic import StrPath, atomic_write, check_target
from vbwmm_dask.io.scene import open_scene
from vbwmm_dask.views.pictures import (
    MapPicture,
    Picture,
    check_same_size,
    map_picture,
    scene_picture,
)

if TYPE_CHECKING:
    from vbwmm_dask.classifiers.base import Classifier

_LEGEND_ROWS = 20
_MOST_LEGEND_ENTRIES = 60
_MOST_TICKS = 30
_PANEL_INCHES = 6.0


def plot_pauli(scene: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the Pauli image, or for other data than quad-pol a composite of its channels.

    Parameters
    ----------
    scene : DataArray, or anything that `open_scene` takes
        Of any size: it is averaged down block by block.
    ax : matplotlib.axes.Axes, optional
        The default is a new figure's. The axes count the scene's rows and columns.
    """
    picture = scene_picture(scene)
    ax = _draw(picture, ax, "antialiased")
    ax.set_title(f"{picture.title}: {picture.key}", parse_math=False, fontsize="medium")
    return ax


def plot_map(labels: Any, *, ax: Axes | None = None, legend: bool = True) -> Axes:
    """Draw a map in its classes' colours, with no data left clear.

    Parameters
    ----------
    labels : DataArray, Dataset or array
        Labels (y, x) of any size. Lazy ones are computed, and thinned block by block.
    ax : matplotlib.axes.Axes, optional
        The default is a new figure's.
    legend : bool
        Whether to list the classes beside the map; the first 60, if there are more.
    """
    return _draw_map(map_picture(labels), ax, legend)


def plot_bound(model: Classifier, *, ax: Axes | None = None) -> Axes:
    """Draw the lower bound at each iteration: on the sample before any merge, then on the scene.

    The two curves cover other pixels and classes, so only the rise within each means anything.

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
        ax.legend(loc="lower right", frameon=False, reverse=True)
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
    ax.set_xticks(table.index[:: math.ceil(len(table) / _MOST_TICKS)])
    return ax


def save_overview(path: StrPath, scene: Any, labels: Any, *, overwrite: bool = False) -> None:
    """Write the scene's picture beside its map, in the format that ends `path`."""
    suffix = check_target(path, overwrite).suffix[1:].lower()
    if suffix not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path} names no picture format. End it in .png, .jpg, .svg or .pdf.")
    scene, classes = open_scene(scene), map_picture(labels)
    check_same_size(scene, classes)
    height = _PANEL_INCHES * np.clip(classes.shape[0] / classes.shape[1], 0.6, 1.5)
    figure = Figure((2 * _PANEL_INCHES + 2, height + 0.6), dpi=130, layout="compressed")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    plot_pauli(scene, ax=left)
    _draw_map(classes, right, legend=True)
    with atomic_write(path, overwrite) as scratch:
        figure.savefig(scratch, bbox_inches="tight")


def _new_axes() -> Axes:
    # pyplot picks a display, which only a caller without axes of its own wants.
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def _draw(picture: Picture, ax: Axes | None, interpolation: str) -> Axes:
    ax = ax or _new_axes()
    right, bottom = (picture.step * size - 0.5 for size in picture.image.size)
    rgba = np.asarray(picture.image.convert("RGBA"))
    ax.imshow(rgba, extent=(-0.5, right, bottom, -0.5), interpolation=interpolation)
    ax.set(xlim=(-0.5, picture.shape[1] - 0.5), ylim=(picture.shape[0] - 0.5, -0.5))
    return ax


def _draw_map(picture: MapPicture, ax: Axes | None, legend: bool) -> Axes:
    ax = _draw(picture, ax, "nearest")
    count = len(picture.names)
    ax.set_title(f"{count} class{'es' * (count != 1)}", fontsize="medium")
    if legend and count:
        listed = list(picture.names.items())[:_MOST_LEGEND_ENTRIES]
        box = ax.legend(
            [Patch(color=picture.colours[label - 1]) for label, _ in listed],
            [name for _, name in listed],
            loc="upper left",
            bbox_to_anchor=(1, 1),
            ncols=math.ceil(len(listed) / _LEGEND_ROWS),
            fontsize="small",
            frameon=False,
        )
        for text in box.get_texts():
            text.set_parse_math(False)
    return ax
