"""How a scene is cut into blocks. A grid is their heights and their widths, as dask's `chunks`."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, pairwise, product

from dask.utils import format_bytes

from vbwmm_dask.core.errors import ResourceError
from vbwmm_dask.engine.resources import BASELINE_BYTES
from vbwmm_dask.kernels.simd.image import Window

Grid = tuple[tuple[int, ...], tuple[int, ...]]
# A number for the rows, and one for the columns.
Pair = Sequence[int]
# Below this side, halos and the scheduler cost more than the pixels.
_SMALLEST_SIDE = 128
_MOST_TINY_BLOCKS = 256
_SMALLEST_SHARED_SIDE = 320
_LARGEST_SIDE = 2048
# A thread holds the block that it works on, and scratch or a finished result as large.
_BLOCKS_PER_THREAD = 2


def windows(grid: Grid) -> Iterator[Window]:
    """The blocks, row by row."""
    spans = [[slice(*span) for span in pairwise(accumulate(sizes, initial=0))] for sizes in grid]
    return product(spans[0], spans[1])


def sides_of(grid: Grid) -> tuple[int, int]:
    """Those of the largest block."""
    return max(grid[0]), max(grid[1])


def most_pixels(grid: Grid) -> int:
    return math.prod(sides_of(grid))


def fit_memory(grid: Grid, halo: int, pixel_bytes: int, thread_memory: int) -> Grid:
    """Split the blocks that a thread cannot hold."""
    budget = min(thread_memory // (_BLOCKS_PER_THREAD * pixel_bytes), _LARGEST_SIDE**2)

    def padded(grid: Grid) -> int:
        return (max(grid[0]) + 2 * halo) * (max(grid[1]) + 2 * halo)

    while padded(grid) > budget:
        if max(*grid[0], *grid[1]) <= _SMALLEST_SIDE:
            needed = (padded(grid) * pixel_bytes * _BLOCKS_PER_THREAD + BASELINE_BYTES) / 0.8
            raise ResourceError(
                "There is too little memory for even the smallest blocks. Give each worker a "
                f"memory limit above {format_bytes(int(needed))}, or fewer threads."
            )
        grid = _halve(grid)
    return grid


def split_for_threads(grid: Grid, n_threads: int) -> Grid:
    """Split the blocks of a small scene until no thread has to wait long for the others."""
    area = sum(grid[0]) * sum(grid[1])
    while n_threads > 1 and max(*grid[0], *grid[1]) >= 2 * _SMALLEST_SHARED_SIDE:
        if most_pixels(grid) * 2 * n_threads <= area:
            break
        grid = _halve(grid)
    return grid


def widen(grid: Grid) -> Grid:
    """Blocks of the same area, twice as wide, unless they are small or wide already."""
    rows, cols = grid
    if len(cols) < 2 or max(rows) < _LARGEST_SIDE // 2 or max(cols) > _LARGEST_SIDE // 2:
        return grid
    return _halved(rows), tuple(sum(cols[n : n + 2]) for n in range(0, len(cols), 2))


def merge_thin_blocks(grid: Grid, halo: int) -> Grid:
    """Join blocks to their neighbours until each is as thick as the halo, or fills its axis."""

    def join(sizes: tuple[int, ...]) -> tuple[int, ...]:
        joined = [0]
        for size in sizes:
            if joined[-1] >= max(halo, 1):
                joined.append(0)
            joined[-1] += size
        if len(joined) > 1 and joined[-1] < max(halo, 1):
            joined[-2:] = [sum(joined[-2:])]
        return tuple(joined)

    return join(grid[0]), join(grid[1])


def merge_tiny_blocks(grid: Grid) -> Grid:
    """Join tiny blocks if there are many, as each costs more than its pixels."""
    if len(grid[0]) * len(grid[1]) <= _MOST_TINY_BLOCKS or min(map(max, grid)) >= _SMALLEST_SIDE:
        return grid
    return merge_thin_blocks(grid, 4 * _SMALLEST_SIDE)


def align_to_storage(shape: Pair, stored: Pair, origin: Pair, sides: Pair, limit: int) -> Grid:
    """Windows of about these sides that hold whole stored chunks, one of which starts at `origin`.

    Where even one chunk has over `limit` pixels, the windows are parts of chunks.
    """
    counts = [max(side // chunk, 1) for side, chunk in zip(sides, stored, strict=True)]
    while True:
        steps = [count * chunk for count, chunk in zip(counts, stored, strict=True)]
        spare = [axis for axis in (0, 1) if counts[axis] > 1 and steps[axis] >= 2 * _SMALLEST_SIDE]
        if math.prod(map(min, steps, shape)) <= limit or not spare:
            break
        counts[spare[0]] //= 2
    rows, cols = (
        _sizes(range(start % step, size, step), size)
        for start, step, size in zip(origin, steps, shape, strict=True)
    )
    return split_to((rows, cols), limit)


def split_to(grid: Grid, limit: int) -> Grid:
    """Halve the blocks until none has more pixels, or they are as small as is useful."""
    while most_pixels(grid) > max(limit, _SMALLEST_SIDE**2):
        grid = _halve(grid)
    return grid


def shift_by_halo(chunks: Grid, sides: Pair, halo: int) -> Grid:
    """Blocks of at most about these sides, moved up and left by the halo.

    A padded block then ends where a chunk ends, and needs no chunk below it or to its right.
    """

    def blocks(sizes: tuple[int, ...], side: int) -> tuple[int, ...]:
        edges = [
            start + size * part // n_parts - halo
            for start, size in zip(accumulate(sizes, initial=0), sizes, strict=False)
            for n_parts in [math.ceil(size / side)]
            for part in range(n_parts)
        ]
        return _sizes(edges, sum(sizes))

    return blocks(chunks[0], sides[0]), blocks(chunks[1], sides[1])


def _sizes(edges: Iterable[int], size: int) -> tuple[int, ...]:
    return tuple(b - a for a, b in pairwise([0, *(edge for edge in edges if edge > 0), size]))


def _halve(grid: Grid) -> Grid:
    """Halve the long blocks along the axis that has the longest."""
    rows, cols = grid
    return (rows, _halved(cols)) if max(cols) > max(rows) else (_halved(rows), cols)


def _halved(sizes: tuple[int, ...]) -> tuple[int, ...]:
    half = math.ceil(max(sizes) / 2)
    return tuple(p for size in sizes for p in ((half, size - half) if size > half else (size,)))
