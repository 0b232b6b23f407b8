"""The tree reduction loses no block, however many levels it has."""

import numpy as np
import pytest

from tests.engine.harness import chunked
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.engine.blocks import feature_blocks
from vbwmm_dask.engine.resources import Resources
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.kernels.features.pipeline import Recipe


def powers_of(block):
    return block.plain.pixels[0, 0].ravel().tolist()


@pytest.mark.parametrize("n_blocks", [16, 17, 257, 300])
@pytest.mark.parametrize("n_threads", [2, 100])
def test_every_block_counts_once_and_in_order(n_blocks, n_threads, monkeypatch):
    monkeypatch.setattr(Resources, "active", lambda: Resources(n_threads, 10**9, 10**7))
    monkeypatch.setattr("vbwmm_dask.engine.grid._MOST_TINY_BLOCKS", n_blocks)
    layout, powers = Layout("intensity", 1), np.arange(1.0, 2 * n_blocks + 1)
    scene = chunked(powers.reshape(n_blocks, 2, 1, 1), (1, 2), "source", "intensity")
    with feature_blocks(Scene.of(scene.data, layout), Recipe(layout, layout, np.eye(1))) as blocks:
        assert blocks.reduce(lambda _: 1) == n_blocks
        assert blocks.reduce(powers_of) == powers.tolist()
