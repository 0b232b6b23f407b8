"""Score a map against ground truth."""

from typing import Any

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.geo.subset import Subset
from vbwmm_dask.io.tables.examples import is_points
from vbwmm_dask.io.tables.label_map import LabelMap, computing_labels
from vbwmm_dask.maps.reference_map import score_against_map
from vbwmm_dask.maps.reference_points import score_against_points
from vbwmm_dask.maps.scores import Scores


def evaluate(
    labels: Any, truth: Any, *, subset: Subset | None = None, name_field: str | None = None
) -> Scores:
    """Score a map against ground truth, block by block.

    Parameters
    ----------
    labels, truth : array or path
        Class numbers as (y, x), compared by position. 0, negative values, NaN and declared no-data
        mean no class. A path may be a raster, a PNG or BMP, or a .npy, .npz, .mat, .zarr or .nc
        file; `FILE:NAME` picks a variable. A map of several dates, (time, y, x), is scored over
        all of them together, against one truth or one for each date.

        The truth may also be named points, in any form that `name_from` takes. If they are a random
        sample within each class of this map, as from `sample_points`, the result has `estimates`
        of accuracy and area after Olofsson and others (2014).
    subset : str or (slice, slice), optional
        The part of the truth to score against, as "R0:R1,C0:C1". The map may cover that part or
        the whole truth.
    name_field : str, optional
        The points' column of names, as in `name_from`.

    Returns
    -------
    Scores

    Examples
    --------
    >>> evaluate([[1, 1, 2, 2]], [[7, 7, 7, 3]]).accuracy
    0.75
    """
    map_ = LabelMap.of(labels, "labels")
    if is_points(truth):
        if subset is not None:
            raise InputError("The subset option is for a truth that is an image. Points need none.")
        with computing_labels(labels):
            return score_against_points(map_, truth, name_field)
    if name_field is not None:
        raise InputError("The name_field option is for a truth of points, not for an image.")
    with computing_labels(labels, truth):
        return score_against_map(map_, LabelMap.of(truth, "truth"), subset)
