"""Turn the simulator's options into a lazy scene and its truth."""

import dask.array as da
import numpy as np
import xarray as xr
from affine import Affine
from dask.base import tokenize
from numpy.typing import ArrayLike

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.layout import MAX_DIM, Layout
from vbwmm_dask.core.options import MAX_CLASSES, checked_whole
from vbwmm_dask.core.source import Chunks
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.simulation.covers import random_covariances
from vbwmm_dask.simulation.fields import Landscape, Objects, Shape
from vbwmm_dask.simulation.parameters import (
    TrueParameters,
    checked_covariances,
    checked_looks,
    positive_per_class,
)
from vbwmm_dask.simulation.speckle import SimulatedSource

DEFAULT_CLASSES = 6
MAX_RARE_SHARE = 0.1
MIN_FIELDS_PER_CLASS = 2
CRS = "EPSG:32631"
TRANSFORM = Affine(10, 0, 500_000, 0, -10, 5_800_000)


def simulate(
    shape: int | Shape,
    *,
    n_classes: int | None = None,
    looks: ArrayLike = 8,
    dim: int = 3,
    texture: ArrayLike | None = None,
    intensity: bool = False,
    covariances: ArrayLike | None = None,
    shares: ArrayLike | None = None,
    field_size: float = 64,
    stretch_from: int | Shape | None = None,
    rare_share: float = 0,
    rare_size: int = 6,
    chunks: Chunks | None = None,
    random_state: int = 0,
) -> tuple[xr.DataArray, xr.DataArray]:
    """Simulate a scene of fields whose classes are known. Nothing is computed until it is used.

    Parameters
    ----------
    shape : int or (int, int)
        Rows and columns.
    n_classes : int, optional
        The number of classes, a rare one included. By default as many as `covariances`, `looks`
        or `texture` list, or else 6. Every class is present.
    looks : float or sequence of float, default 8
        For all classes or for each: any number above d − 1, or a whole number below d, which
        gives singular matrices.
    dim : int, default 3
        The matrix size d, from 1 to 4. `covariances` overrides it.
    texture : float or sequence of float, optional
        λ of the G⁰ model C = W / u, u ~ Gamma(λ, λ). Smaller is rougher; `inf` is no texture.
    intensity : bool, default False
        Give d independent intensities on the diagonal, and no phase.
    covariances : array of shape (classes, d, d), optional
        Class covariances, labelled in the order given. By default they are random, distinct mixes
        of surface, double-bounce and volume scattering, labelled by rising power.
    shares : sequence of float, optional
        The relative area of each class but a rare one. Equal by default.
    field_size : float, default 64
        About how many pixels a field is across; fewer if the classes would not all fit.
    stretch_from : int or (int, int), optional
        Lay the fields out as for this shape, and stretch them to `shape`.
    rare_share : float, default 0
        If above 0, the last class is small targets covering this share of the scene (at most 0.1).
        Its default covariance is a double bounce 10 dB above the brightest field.
    rare_size : int, default 6
        The side of those targets in pixels. Stretching makes them more, not larger.
    chunks : int or tuple, optional
        The block size. The pixels do not depend on it.
    random_state : int, default 0

    Returns
    -------
    scene : DataArray (y, x, i, j)
        Lazy complex64 covariance matrices on a 10 m UTM grid.
    truth : DataArray (y, x)
        Lazy uint8 labels from 1. `vbwmm_dask.simulation.true_parameters(truth)` gives the classes'
        parameters.

    Examples
    --------
    >>> from vbwmm_dask.simulation import true_parameters
    >>> scene, truth = simulate((200, 300), looks=[4, 7.5, 20])
    >>> scene.shape, true_parameters(truth).looks
    ((200, 300, 3, 3), array([ 4. ,  7.5, 20. ]))
    """
    shape = _checked_shape("shape", shape)
    seed = checked_whole("random_state", random_state, 0)
    if not 0 <= rare_share <= MAX_RARE_SHARE:
        raise InputError(f"rare_share={rare_share!r} is out of range. Give 0 to {MAX_RARE_SHARE}.")
    has_rare = bool(rare_share > 0)
    matrices = None if covariances is None else checked_covariances(covariances, intensity)
    if matrices is not None and n_classes not in (None, len(matrices)):
        raise InputError(
            f"n_classes={n_classes}, but covariances has {len(matrices)}. Leave n_classes out."
        )
    if n_classes is None:
        lists = [(matrices, 0), (looks, 0), (texture, 0), (shares, has_rare)]
        arrays = [(np.asarray(values), extra) for values, extra in lists]
        n_classes = next((len(a) + extra for a, extra in arrays if a.ndim), DEFAULT_CLASSES)
    count = checked_whole("n_classes", n_classes, 1 + has_rare, MAX_CLASSES)
    dim = checked_whole("dim", dim, 1, MAX_DIM) if matrices is None else matrices.shape[-1]
    layout = Layout("intensity" if intensity else "covariance", dim)

    field_shares = positive_per_class("shares", 1 if shares is None else shares, count - has_rare)
    if not np.isfinite(field_shares).all():
        raise InputError(f"shares={shares!r} cannot be used. Give finite numbers.")
    field_shares = field_shares / field_shares.sum()
    parameters = TrueParameters(
        random_covariances(count, layout, seed, has_rare) if matrices is None else matrices,
        checked_looks(looks, count, layout),
        positive_per_class("texture", np.inf if texture is None else texture, count),
        np.append(field_shares * (1 - rare_share), [rare_share] * has_rare),
    )
    objects = None
    if has_rare:
        size = checked_whole("rare_size", rare_size, 1, max(1, min(shape) // 2))
        objects = Objects(shape, size, float(rare_share), seed)
    lattice = _lattice(shape, stretch_from, field_size, len(field_shares))
    landscape = Landscape(shape, lattice, tuple(field_shares.tolist()), seed, objects)
    return _as_arrays(SimulatedSource(layout, shape, landscape, parameters, seed), chunks)


def _as_arrays(source: SimulatedSource, chunks: Chunks | None) -> tuple[xr.DataArray, xr.DataArray]:
    matrices = Scene.from_sources([source], chunks).array
    labels = da.map_blocks(
        source.landscape,
        name=f"simulate-truth-{tokenize(repr(source.landscape), matrices.chunks[:2])}",
        chunks=matrices.chunks[:2],
        meta=np.empty((0, 0), np.uint8),
    )
    values = np.arange(1, len(source.parameters.looks) + 1, dtype=np.uint8)
    truth_attrs = {
        "flag_values": values,
        "flag_meanings": " ".join(f"class_{value}" for value in values),
        "vbwmm_parameters": source.parameters.to_json(),
    }
    scene_attrs = {"basis": source.layout.basis}
    scene = xr.DataArray(matrices, dims=("y", "x", "i", "j"), name="scene", attrs=scene_attrs)
    truth = xr.DataArray(labels, dims=("y", "x"), name="labels", attrs=truth_attrs)
    georef = Georef(CRS, TRANSFORM)
    return georef.attach(scene), georef.attach(truth)


def _lattice(shape: Shape, stretch_from: int | Shape | None, size: float, n_classes: int) -> Shape:
    """The rows and columns of fields: about `size` across, or smaller so that all classes fit."""
    drawn = shape if stretch_from is None else _checked_shape("stretch_from", stretch_from)
    if drawn[0] > shape[0] or drawn[1] > shape[1]:
        raise InputError(f"stretch_from={drawn} exceeds shape={shape}. Give a smaller one.")
    if drawn[0] * drawn[1] < n_classes:
        raise InputError(f"{drawn} has too few pixels for {n_classes} classes. Enlarge shape.")
    if not 1 <= size < np.inf:
        raise InputError(f"field_size={size!r} cannot be used. Give 1 pixel or more.")
    needed = min(MIN_FIELDS_PER_CLASS * n_classes, drawn[0] * drawn[1])
    while True:
        rows, cols = (min(n, max(1, round(n / size))) for n in drawn)
        if rows * cols >= needed:
            return rows, cols
        size *= 0.95


def _checked_shape(name: str, shape: int | Shape) -> Shape:
    sides = np.atleast_1d(shape)
    if sides.shape not in ((1,), (2,)) or sides.dtype.kind not in "iu" or sides.min() < 1:
        raise InputError(f"{name}={shape!r} cannot be used. Give rows and columns, as (512, 640).")
    return int(sides[0]), int(sides[-1])
