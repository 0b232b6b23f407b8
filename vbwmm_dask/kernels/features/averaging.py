"""Window averages whose weights differ from pixel to pixel: similarity and refined Lee.

They read one value beyond the rows that their windows cover, so `start` and `stop` must lie a
row further inside than the radius.
"""

import numpy as np

from vbwmm_dask.kernels.jit import inline, kernel
from vbwmm_dask.kernels.simd.vector import LANES, exp2, fma, if_above, load, maximum, splat, store

_BITS_PER_NAT = 1 / np.log(2.0)
_LOWEST = -3e38


def window_offsets(radius: int) -> np.ndarray:
    """(dy, dx) of each pixel of a square window."""
    steps = np.arange(-radius, radius + 1)
    return np.stack(np.meshgrid(steps, steps, indexing="ij"), axis=-1).reshape(-1, 2)


@inline
def _weighted_sums(
    planes: np.ndarray, i: int, shifts: np.ndarray, weights: np.ndarray, sums: np.ndarray
) -> None:
    """sums[p] = Σₘ weights[m] · planes[p] at i + shifts[m], four planes at a time."""
    stride, last = planes.shape[1], planes.shape[0] - 1
    for p in range(0, last + 1, 4):
        p0, p1 = p * stride + i, min(p + 1, last) * stride + i
        p2, p3 = min(p + 2, last) * stride + i, min(p + 3, last) * stride + i
        a, b, c, d = splat(0), splat(0), splat(0), splat(0)
        for m in range(shifts.size):
            weight, shift = load(weights, m * LANES), shifts[m]
            a = fma(weight, load(planes, p0 + shift), a)
            b = fma(weight, load(planes, p1 + shift), b)
            c = fma(weight, load(planes, p2 + shift), c)
            d = fma(weight, load(planes, p3 + shift), d)
        store(sums, p * LANES, a)
        store(sums, (p + 1) * LANES, b)
        store(sums, (p + 2) * LANES, c)
        store(sums, (p + 3) * LANES, d)


@kernel
def similarity_means(
    features: np.ndarray,
    inverses: np.ndarray,
    start: int,
    stop: int,
    shifts: np.ndarray,
    out: np.ndarray,
) -> None:
    """The covariance similarity: average features with weights ∝ exp(ln|Cₘ| − tr(C̄⁻¹Cₘ)).

    This is Eq. (47) with the revised Wishart distance, because the plain one favours dark pixels.
    Unlike Eq. (45), it weights ln|C| too. `inverses` holds C̄⁻¹ as `matrices.invert` leaves it, and
    `shifts` the flat offsets of the window's pixels.

    NumPy twin: `tests.reference.filters.similarity_means`.
    """
    n_planes, stride = features.shape[0] - 2, features.shape[1]
    weights = np.empty((shifts.size, LANES), np.float32)
    sums = np.empty((n_planes + 6, LANES), np.float32)
    for i in range(start, stop, LANES):
        best = splat(_LOWEST)
        for m in range(shifts.size):
            at = i + shifts[m]
            closeness = load(features, (n_planes + 1) * stride + at)
            for p in range(n_planes):
                closeness -= load(inverses, p * stride + i) * load(features, p * stride + at)
            valid = load(features, n_planes * stride + at)
            closeness = if_above(valid, 0, maximum(closeness, _LOWEST), _LOWEST)
            store(weights, m * LANES, closeness)
            best = maximum(closeness, best)
        for m in range(shifts.size):
            store(weights, m * LANES, exp2((load(weights, m * LANES) - best) * _BITS_PER_NAT))
        _weighted_sums(features, i, shifts, weights, sums)
        valid = load(features, n_planes * stride + i)
        scale = if_above(valid, 0, 1 / load(sums, n_planes * LANES), 0)
        for p in range(n_planes + 2):
            store(out, p * stride + i, load(sums, p * LANES) * scale)
        store(out, n_planes * stride + i, valid)


# Normals (dy, dx) of the four edge directions that refined Lee tells apart.
_NORMALS = np.array([[0, 1], [1, 0], [1, 1], [1, -1]])


@kernel
def refined_lee(
    planes: np.ndarray,
    span: np.ndarray,
    local_span: np.ndarray,
    start: int,
    stop: int,
    pitch: int,
    offsets: np.ndarray,
    step: int,
    speckle_variance: np.float32,
    out: np.ndarray,
) -> None:
    """Lee's filter on the half of the window that lies on the pixel's side of the best edge.

    `planes` ends with validity and one unused plane. `local_span` is the span's mean over
    sub-windows, which lie `step` apart; it is 0 where they are empty.

    NumPy twin: `tests.reference.filters.refined_lee`.
    """
    n_planes, stride = planes.shape[0] - 2, planes.shape[1]
    shifts = offsets[:, 0] * pitch + offsets[:, 1]
    weights = np.empty((shifts.size, LANES), np.float32)
    sums = np.empty((n_planes + 6, LANES), np.float32)
    around = np.empty((9, LANES), np.float32)
    for i in range(start, stop, LANES):
        centre = load(local_span, i)
        for m in range(9):
            mean = load(local_span, i + step * ((m // 3 - 1) * pitch + m % 3 - 1))
            store(around, m * LANES, if_above(mean, 0, mean, centre) / centre - 1)
        strongest, normal_y, normal_x = splat(-1), splat(0), splat(1)
        for edge in range(4):
            dy, dx = _NORMALS[edge, 0], _NORMALS[edge, 1]
            gradient = splat(0)
            for m in range(9):
                side = np.sign(dy * (m // 3 - 1) + dx * (m % 3 - 1))
                gradient = fma(load(around, m * LANES), side, gradient)
            ahead = load(around, (4 + 3 * dy + dx) * LANES)
            behind = load(around, (4 - 3 * dy - dx) * LANES)
            facing = if_above(ahead * ahead, behind * behind, -1, 1)
            strength = gradient * gradient
            normal_y = if_above(strength, strongest, facing * dy, normal_y)
            normal_x = if_above(strength, strongest, facing * dx, normal_x)
            strongest = maximum(strength, strongest)
        first, second = splat(0), splat(0)
        inverse = 1 / centre
        for m in range(shifts.size):
            weight = if_above(normal_y * offsets[m, 0] + normal_x * offsets[m, 1], -0.5, 1, 0)
            store(weights, m * LANES, weight)
            power = load(span, i + shifts[m]) * inverse * weight
            first += power
            second = fma(power, power, second)
        _weighted_sums(planes, i, shifts, weights, sums)
        count = load(sums, n_planes * LANES)
        variation = maximum(second * count / (first * first) - 1, speckle_variance)
        gain = (variation - speckle_variance) / (variation * (1 + speckle_variance))
        valid = load(planes, n_planes * stride + i)
        for p in range(n_planes):
            mean = load(sums, p * LANES) / count
            value = fma(gain, load(planes, p * stride + i) - mean, mean)
            store(out, p * stride + i, if_above(valid, 0, value, 0))
        store(out, n_planes * stride + i, valid)
