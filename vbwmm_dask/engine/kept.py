"""Features that outlive their fit, so that its map need not read the scene again."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from dask.base import tokenize

from vbwmm_dask.engine.grid import Grid
from vbwmm_dask.engine.pixels import Pixels
from vbwmm_dask.engine.plan import Maker
from vbwmm_dask.kernels.features.block import BlockFeatures

_KEPT: ContextVar[dict[str, list[BlockFeatures]] | None] = ContextVar("kept", default=None)


@contextmanager
def keeping_features() -> Iterator[None]:
    """Within this, a map takes over the features that the latest fit held in this process."""
    token = _KEPT.set({})
    try:
        yield
    finally:
        _KEPT.reset(token)


def offer(
    scenes: Sequence[Pixels], makers: Sequence[Maker], blocks: Iterable[BlockFeatures]
) -> None:
    if (kept := _KEPT.get()) is None:
        return
    kept.clear()
    names = [_name(*pair) for pair in zip(scenes, makers, strict=True)]
    # A scene that was given twice has all its blocks under each number.
    numbers = {name: number for number, name in enumerate(names)}
    ordered = sorted(blocks, key=lambda block: block.origin)
    kept |= {name: [b for b in ordered if b.scene == number] for name, number in numbers.items()}


def take(pixels: Pixels, maker: Maker) -> tuple[Grid, list[BlockFeatures]] | None:
    """The scene's blocks, row by row, if they were made in the same way."""
    if not ((kept := _KEPT.get()) and (blocks := kept.pop(_name(pixels, maker), None))):
        return None
    rows = tuple(block.core_shape[0] for block in blocks if block.origin[1] == 0)
    return (rows, tuple(block.core_shape[1] for block in blocks if block.origin[0] == 0)), blocks


def _name(pixels: Pixels, maker: Maker) -> str:
    return tokenize(pixels, maker.recipe, maker.halo)
