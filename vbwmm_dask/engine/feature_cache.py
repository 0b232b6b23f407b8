"""Hand the features that a fit held in this process to its map, which then reads nothing."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from dask.base import tokenize

from vbwmm_dask.engine.grid import Grid
from vbwmm_dask.engine.plan import FeatureMaker
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.kernels.features.pipeline import Features

_CACHE: ContextVar[dict[str, list[Features]] | None] = ContextVar("features", default=None)


@contextmanager
def caching_features() -> Iterator[None]:
    """Within this, a map takes over the features of the latest fit."""
    token = _CACHE.set({})
    try:
        yield
    finally:
        _CACHE.reset(token)


def store(
    scenes: Sequence[Scene], makers: Sequence[FeatureMaker], blocks: Iterable[Features]
) -> None:
    """Replace the cache's content with these blocks. Outside `caching_features`, do nothing."""
    if (cache := _CACHE.get()) is None:
        return
    cache.clear()
    ordered = sorted(blocks, key=lambda block: block.origin)
    # A scene that was given twice has all its blocks under each number.
    for number, pair in enumerate(zip(scenes, makers, strict=True)):
        cache[_key(*pair)] = [block for block in ordered if block.scene == number]


def take(scene: Scene, maker: FeatureMaker) -> tuple[Grid, list[Features]] | None:
    """Remove and return the scene's grid and blocks, row by row, if they were made the same way."""
    if not ((cache := _CACHE.get()) and (blocks := cache.pop(_key(scene, maker), None))):
        return None
    # A pass skips empty blocks, and the rest then make no grid.
    if sum(block.core_shape[0] * block.core_shape[1] for block in blocks) < scene.n_pixels:
        return None
    rows = tuple(block.core_shape[0] for block in blocks if block.origin[1] == 0)
    return (rows, tuple(block.core_shape[1] for block in blocks if block.origin[0] == 0)), blocks


def _key(scene: Scene, maker: FeatureMaker) -> str:
    return tokenize(scene, maker.recipe, maker.halo)
