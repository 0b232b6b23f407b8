"""Choose the places whose names would settle most of a map. It computes a sample of the blocks."""

import dask
import numpy as np
import pandas as pd

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.engine.resources import scheduler
from vbwmm_dask.io.tables.label_map import LabelMap

# Blocks are read in rounds, until they hold so many pixels and every component.
_BLOCKS_A_ROUND, _MOST_ROUNDS, _ENOUGH_PIXELS = 32, 4, 1_000_000
# A pixel is compared with its neighbours at these distances, in eight directions.
_RADII = (1, 2, 4, 7, 11, 16)
# Each square of this side offers one candidate for each component in it.
_CELL = 32
# The variance of an answer, against that of a name's score.
_NOISE = 0.3
# Areas count by this power, so that a rare cover that is like no other gets its question.
_AREA_POWER = 0.7


def suggested(
    components: LabelMap, alike: np.ndarray, n_points: int, where: np.ndarray
) -> pd.DataFrame:
    """The `date`, `row` and `col` of at most `n_points` within the mask, most useful first.

    Each is of the component whose name would most reduce the area-weighted variance of the
    Gaussian process that spreads names (Cohn, Ghahramani and Jordan, 1996).
    """
    found = _sampled_candidates(components, alike, where)
    own, places = found["component"].to_numpy(), found[["row", "col"]].to_numpy()
    weights = np.bincount(own, found["pixels"], len(alike)) ** _AREA_POWER
    spacing = np.sqrt(found["pixels"].sum() / n_points)
    merits, covariance, chosen = found["depth"].to_numpy(copy=True), alike.copy(), []
    for _ in range(min(n_points, len(found))):
        variances = covariance.diagonal() + _NOISE
        gains = weights @ covariance**2 / variances
        chosen.append(best := (gains[own] * merits).argmax())
        column = covariance[own[best]]
        covariance = covariance - np.outer(column, column) / variances[own[best]]
        # A neighbour is likely to lie in the same field, above all if it looks alike.
        nearness = np.exp(-np.hypot(*(places - places[best]).T) / spacing)
        merits *= 1 - nearness * alike[own[best], own] ** 2
        merits[best] = -1
    return found.iloc[chosen].reset_index(drop=True)


def _sampled_candidates(components: LabelMap, alike: np.ndarray, where: np.ndarray) -> pd.DataFrame:
    data = (components.data if components.is_dated else components.data[None]).rechunk({0: 1})
    y, x = (np.cumsum((0, *sizes)) for sizes in data.chunks[1:])
    masks = {
        (date, i, j): where[y[i] : y[i + 1], x[j] : x[j + 1]]
        for date, i, j in np.ndindex(data.numblocks)
    }
    wanted = [at for at, mask in masks.items() if mask.flat[0] or mask.any()]
    # Steps of the golden ratio spread any number of first blocks over the scene.
    wanted = [wanted[k] for k in np.argsort(np.arange(len(wanted)) * 0.618034 % 1)]
    blocks, parts, found = data.to_delayed(), [], None
    for start in range(0, len(wanted), _BLOCKS_A_ROUND):
        tasks = [
            dask.delayed(_candidates)(blocks[at], masks[at], (at[0], y[at[1]], x[at[2]]), alike)
            for at in wanted[start : start + _BLOCKS_A_ROUND]
        ]
        parts += [part for part in dask.compute(*tasks, scheduler=scheduler()) if len(part)]
        if parts:
            found = pd.concat(parts)
            is_whole = found["component"].nunique() == len(alike)
            is_enough = is_whole and found["pixels"].sum() >= _ENOUGH_PIXELS
            if is_enough or len(parts) >= _MOST_ROUNDS * _BLOCKS_A_ROUND:
                break
    if found is None:
        raise InputError("There is no valid pixel to suggest. Check the scene, `where` and --aoi.")
    return found


def _candidates(
    block: np.ndarray, mask: np.ndarray, origin: tuple[int, int, int], alike: np.ndarray
) -> pd.DataFrame:
    """The innermost pixel of each component in each cell, and how many `pixels` it stands for."""
    rows, cols = np.nonzero(block[0].astype(bool) & mask)
    reach, own = max(_RADII), block[0][rows, cols].astype(np.intp)
    padded, kinship = np.pad(block[0], reach), np.pad(alike, (1, 0)) ** 2
    steps = [(r * dy, r * dx) for r in _RADII for dy in (-1, 0, 1) for dx in (-1, 0, 1) if dy or dx]
    depth = sum(kinship[own, padded[rows + reach + dy, cols + reach + dx]] for dy, dx in steps)
    pixels = pd.DataFrame({"component": own - 1, "depth": depth / len(steps)})
    pixels = pixels.assign(date=origin[0], row=origin[1] + rows, col=origin[2] + cols)
    cells = pixels.groupby([own, rows // _CELL, cols // _CELL])["depth"]
    return pixels.loc[cells.idxmax()].assign(pixels=cells.size().to_numpy())
