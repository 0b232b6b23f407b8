"""Class numbers for a scene's pixels, from ground truth or from a map."""

from __future__ import annotations

import os
from typing import Any

import dask.array as da
import numpy as np

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.geo.subset import Subset, resolve_subset
from vbwmm_dask.io.attributes import crop_of
from vbwmm_dask.io.tables.labels import BLOCK, as_label_image, read_labels


def labels_for(scene: Any, labels: Any, subset: Subset | None = None) -> da.Array:
    """Lazy int32 labels of the scene's size, 0 where there is no class.

    If the scene was cut from a file, or to `subset`, the labels may cover that part or the whole.
    """
    is_file = isinstance(labels, str | os.PathLike)
    name = os.fspath(labels) if is_file else "The label image"
    image = read_labels(labels) if is_file else as_label_image(labels, name)
    (rows, cols), shape = image.shape, scene.shape[-4:-2]
    cut = crop_of(scene)
    if cut and image.shape == cut.whole_shape and image[cut.rows, cut.cols].shape == shape:
        image = image[cut.rows, cut.cols]
    elif subset is not None and image.shape != shape:
        image = image[resolve_subset(subset, (rows, cols))]
    if image.shape != shape:
        raise InputError(
            f"{name} is {rows}×{cols} pixels, but the scene is {shape[0]}×{shape[1]}. "
            "Give labels on the scene's grid."
        )
    if not isinstance(image, da.Array):
        image = da.from_array(image, BLOCK, name=False)
    return da.map_blocks(_class_numbers, image, name, meta=np.empty((0, 0), np.int32))


def _class_numbers(block: np.ndarray, name: str) -> np.ndarray:
    block = np.ma.filled(block, 0)
    values = np.where(block > 0, block, 0)
    if values.max(initial=0) > np.iinfo(np.int32).max or np.any(values % 1):
        raise InputError(f"{name} holds values that are not class numbers. Give 1, 2, 3 and so on.")
    return values.astype(np.int32)
