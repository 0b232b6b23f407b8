"""Class numbers for a scene's pixels, from ground truth or from a map."""

from typing import Any

import dask.array as da
import numpy as np

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.geo.subset import Subset, resolve_subset
from vbwmm_dask.io.attributes import crop_of
from vbwmm_dask.io.tables.labels import name_of, read_labels


def labels_for(scene: Any, labels: Any, subset: Subset | None = None) -> da.Array:
    """Lazy int32 labels of the scene's size, 0 where there is no class.

    If the scene was cut from a file, or to `subset`, the labels may cover that part or the whole.
    """
    name = name_of(labels, "The label image")
    image = read_labels(labels, name, dtype=np.int32)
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
    return image
