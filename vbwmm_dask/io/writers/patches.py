"""Patches (4-connected regions of one label), and the sieve for a minimum mapping unit."""

import math
import numbers
from dataclasses import replace

import numpy as np

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.geo.ground import SQUARE_METRES_PER_HECTARE, PixelAreas
from vbwmm_dask.io.writers.stack import Stack

# A patch this long is never sieved, and none grows further than this. That bounds the halo.
REACH = 512
LEAST_PIXELS_ATTR = "minimum_mapping_unit_pixels"


def patches_of(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Label the connected components of a map (y, x).

    Returns each pixel's patch number (y, x), from 1 with 0 for no data, and the label of each
    number.
    """
    from scipy import ndimage

    patches, patch_labels = np.zeros(labels.shape, np.int32), [0]
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if box is not None:
            found, count = ndimage.label(is_own := labels[box] == label)
            np.add(found, len(patch_labels) - 1, out=patches[box], where=is_own)
            patch_labels += [label] * count
    return patches, np.array(patch_labels, np.uint8)


def least_pixels(areas: PixelAreas | None, min_area: float | None, min_pixels: int | None) -> int:
    """The minimum mapping unit in pixels. Where their sizes vary, the smallest pixel counts."""
    for name, value in (("min_area", min_area), ("min_pixels", min_pixels)):
        if value is not None and not (isinstance(value, numbers.Real) and 0 <= value < math.inf):
            raise InputError(f"{name} is {value!r}. Give a number of at least 0.")
    if not min_area:
        return math.ceil(min_pixels or 0)
    if areas is None:
        raise InputError("min_area needs a CRS, and this map has none. Use min_pixels.")
    pixels = min_area * SQUARE_METRES_PER_HECTARE / areas.nodes[areas.nodes > 0].min()
    return math.ceil(max(round(pixels, 6), min_pixels or 0))


def sieved(stack: Stack, least: int) -> Stack:
    """Replace the labels of patches under `least` pixels by those of their neighbours.

    Blocks overlap by enough that the result does not depend on the chunks.
    """
    if least <= 1:
        return stack
    layer, reach = stack.layers["labels"], min(least, REACH)
    depth = {
        layer.data.ndim - 2 + axis: min(2 * reach, sum(sizes)) * (len(sizes) > 1)
        for axis, sizes in enumerate(stack.grid)
    }
    data = layer.data.map_overlap(
        _sieve, depth, "none", least=least, reach=reach, meta=layer.data._meta
    )
    attrs = {**layer.attrs, LEAST_PIXELS_ATTR: least}
    layers = {**stack.layers, "labels": replace(layer, data=data, attrs=attrs)}
    return replace(stack, layers=layers).rechunk(stack.grid)


def _sieve(block: np.ndarray, least: int, reach: int) -> np.ndarray:
    """Dilate the large patches of one block into the small ones, by up to `reach` pixels.

    At each step, a pixel takes the commonest label among its four neighbours that are settled.
    """
    from scipy import ndimage

    labels = np.pad(block.reshape(block.shape[-2:]), 1)
    patches = patches_of(labels)[0]
    is_small = np.bincount(patches.ravel()) < least
    is_small[0] = False
    if least > reach:
        sides = [max(s.stop - s.start for s in box) for box in ndimage.find_objects(patches)]
        is_small[1:] &= np.less(sides, reach)
    is_open, flat = is_small[patches].ravel(), labels.ravel()
    grown = np.where(is_open, 0, flat)
    steps = np.array([-labels.shape[1], -1, 1, labels.shape[1]])
    front = np.flatnonzero(is_open)
    for _ in range(reach):
        around = grown[front[:, None] + steps]
        votes = (around[:, :, None] == around[:, None]).sum(axis=2) * (around > 0)
        is_reached = votes.any(axis=1)
        winners = around[np.arange(len(front)), votes.argmax(axis=1)][is_reached]
        if not (front := front[is_reached]).size:
            break
        grown[front], flat[front], is_open[front] = winners, winners, False
        front = np.unique(front[:, None] + steps)
        front = front[is_open[front]]
    return labels[1:-1, 1:-1].reshape(block.shape)
