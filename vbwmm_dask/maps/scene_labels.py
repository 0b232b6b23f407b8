"""Class numbers for a scene's pixels, from ground truth or from a map."""

from typing import Any

import dask.array as da
import numpy as np

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.geo.subset import Subset, resolve_subset
from vbwmm_dask.io.attributes import crop_of
from vbwmm_dask.io.tables.label_map import LabelMap


def labels_for(scene: Any, labels: Any, subset: Subset | None = None) -> da.Array:
    """Lazy int32 labels of the scene's size, 0 where there is no class.

    If the scene was cut from a file, or to `subset`, the labels may cover that part or the whole.
    """
    map_, shape = LabelMap.of(labels, "The label image"), scene.shape[-4:-2]
    if map_.is_dated and (n_dates := len(map_.array)) > 1:
        raise InputError(f"{map_.name} has {n_dates} dates. Give one band of class numbers.")
    image = map_.class_numbers(np.int32).reshape(map_.shape)
    cut = crop_of(scene)
    if cut and image.shape == cut.whole_shape and image[cut.rows, cut.cols].shape == shape:
        image = image[cut.rows, cut.cols]
    elif subset is not None and image.shape != shape:
        image = image[resolve_subset(subset, map_.shape)]
    if image.shape != shape:
        raise InputError(
            f"{map_.name} is {map_.shape[0]}×{map_.shape[1]} pixels, but the scene is "
            f"{shape[0]}×{shape[1]}. Give labels on the scene's grid."
        )
    return image
