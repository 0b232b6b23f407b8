"""Window sums with symmetric weights, for the speckle filters and the spatial prior.

`taps[dy][dx]` is the weight at the offset (±dy, ±dx). It is a tuple, so that its length fixes the
radius when a kernel is compiled. A sum is taken down the columns first, by `sum_down`, and then
along the row, by `vector.sum_across`.
"""

import numpy as np

from vbwmm_dask.kernels.jit import inline, lean_kernel
from vbwmm_dask.kernels.simd.vector import LANES, add_weighted, load, store, sum_across, zeros_for

Taps = tuple[tuple[np.float32, ...], ...]


@inline
def sum_down(rows: np.ndarray, start: int, vector: int, taps: Taps) -> tuple:
    """For each dx, Σ over dy of taps[|dy|][dx] times the vector dy rows from a given one.

    That one is number `vector` in the row of `rows` (row, col) that begins at the flat index
    `start`. The first row follows the last, as in a ring buffer.
    """
    at, step = vector * LANES, rows.shape[1]
    sums = add_weighted(zeros_for(taps[0]), taps[0], load(rows, start + at))
    for dy in range(1, len(taps)):
        above, below = start - dy * step, start + dy * step
        above, below = above + rows.size * (above < 0), below - rows.size * (below >= rows.size)
        sums = add_weighted(sums, taps[dy], load(rows, above + at) + load(rows, below + at))
    return sums


@lean_kernel
def window_sums(planes: np.ndarray, size: int, pitch: int, taps: Taps, out: np.ndarray) -> None:
    """Write the window sums of `planes` (plane, pixel), of `size` pixels in rows of `pitch`.

    Rows whose window would leave the image are not written.

    NumPy twin: `tests.reference.filters.boxcar`.
    """
    margin, n_vectors, zeros = (len(taps) - 1) * pitch, pitch // LANES, zeros_for(taps[0])
    for plane in range(len(planes)):
        rows = planes[plane, :size].reshape(-1, pitch)
        for start in range(margin, size - margin, pitch):
            before, here = zeros, sum_down(rows, start, 0, taps)
            for n in range(n_vectors):
                after = sum_down(rows, start, n + 1, taps) if n + 1 < n_vectors else zeros
                store(out[plane], start + n * LANES, sum_across(before, here, after))
                before, here = here, after
