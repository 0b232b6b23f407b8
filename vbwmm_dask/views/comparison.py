"""A comparison of methods as a figure of their maps."""

import math
from typing import Any

import dask.array as da
import numpy as np
from matplotlib.figure import Figure

from vbwmm_dask.classifiers.comparison import Comparison, Result
from vbwmm_dask.core.options import MAX_CLASSES
from vbwmm_dask.io.storage.atomic import StorageOptions, StrPath, atomic_write
from vbwmm_dask.io.tables.flags import default_colour
from vbwmm_dask.maps.evaluation import evaluate
from vbwmm_dask.views.plots import plot_map, plot_pauli

_PANEL_INCHES = 3.4
_MOST_COLUMNS = 5


def save_comparison(
    path: StrPath, comparison: Comparison, overwrite: bool, storage_options: StorageOptions
) -> None:
    """Write the maps beside the Pauli image, and the truth if there is one.

    A cluster has the colour of the reference class that it is matched to.
    """
    truth, (rows, cols) = comparison.truth, comparison.scene.shape[:2]
    count = 1 + (truth is not None) + len(comparison.results)
    n_rows = math.ceil(count / _MOST_COLUMNS)
    n_cols = math.ceil(count / n_rows)
    height = _PANEL_INCHES * float(np.clip(rows / cols, 0.3, 2)) + 0.6
    figure = Figure((n_cols * _PANEL_INCHES, n_rows * height), dpi=130, layout="constrained")
    axes = (figure.add_subplot(n_rows, n_cols, n + 1, xticks=[], yticks=[]) for n in range(count))

    ax = plot_pauli(comparison.scene, ax=next(axes), coordinates="pixels")
    ax.set_title(ax.get_title().replace(": ", "\n", 1), parse_math=False, fontsize="medium")
    reference = truth if truth is not None else comparison.results[comparison.reference].labels.data
    # The truth may also have classes where the scene has no data.
    true_classes = (r.scores.classes for r in comparison.results.values() if r.scores)
    classes = sorted({*comparison.looks.index}.union(*true_classes))
    if truth is not None:
        ranked = truth.map_blocks(_rank_among, classes[:MAX_CLASSES], dtype=np.uint8)
        plot_map(ranked, ax=next(axes), legend=False).set_title("Truth", fontsize="medium")
    for name, result in comparison.results.items():
        colours = " ".join(_matched_colours(result, reference, classes))
        labels = result.labels.assign_attrs(flag_colors=colours)
        ax = plot_map(labels, ax=next(axes), legend=False, coordinates="pixels")
        score = f", {result.scores.accuracy:.1%}" if result.scores else ""
        ax.set_title(f"{name}\n{ax.get_title()}{score}", parse_math=False, fontsize="medium")
    with atomic_write(path, overwrite, storage_options) as scratch:
        figure.savefig(scratch)


def _rank_among(block: np.ndarray, classes: list[int]) -> np.ndarray:
    return np.searchsorted(classes, block, "right").astype(np.uint8)


def _matched_colours(result: Result, reference: da.Array, classes: list[Any]) -> list[str]:
    """Unmatched clusters take the palette's colours beyond the reference's own."""
    matching = (result.scores or evaluate(result.labels, reference)).matching
    spare = iter(range(len(classes), len(classes) + result.model.n_classes_))
    labels = range(1, result.model.n_classes_ + 1)
    ranks = (classes.index(matching[n]) if n in matching else next(spare) for n in labels)
    return [default_colour(rank % MAX_CLASSES + 1) for rank in ranks]
