"""Blocks and their halos hold the pixels of the whole scene, however it is chunked."""

from threading import Event

import dask
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.engine.harness import both_paths, chunked
from tests.kernels.harness import C3, block_of, recipe_of, true_coefficients
from tests.reference import scenes
from vbwmm_dask import InputError, ResourceError
from vbwmm_dask.core.filters import Filter
from vbwmm_dask.engine import grid
from vbwmm_dask.engine.blocks import ImageSpec, feature_blocks, map_features, sharing_features
from vbwmm_dask.engine.resources import Resources
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.kernels.features.pipeline import Recipe
from vbwmm_dask.kernels.ve_step.interface import Neighbourhood
from vbwmm_dask.kernels.ve_step.passes import Rule, block_labels, block_outputs, block_sums

SCENE = scenes.fields((70, 95), 4, contrast=1.1, holes=0.05)
SCENE.matrices[35:, :40] = np.nan
SCENE.matrices[[5, 34, 35], 50] = np.diag([1, 0, 1])
RULE = Rule(true_coefficients(SCENE, C3), Neighbourhood(2, 0.1), 2)
CHUNKINGS = {
    "whole": -1,
    "ragged": (33, 45),
    "all-nan": (35, 20),
    "thin": ((1, 2, 30, 3, 33, 1), (94, 1)),
    "rows": (3, -1),
}
every_chunking = pytest.mark.parametrize("chunks", CHUNKINGS.values(), ids=CHUNKINGS)
both_recipes = pytest.mark.parametrize(
    "recipe",
    [recipe_of(C3), recipe_of(C3, filter=Filter("refined-lee", 7, 4), similarity_radius=2)],
    ids=["plain", "filtered"],
)


def pixels_of(chunks, path):
    pixels = Scene.of(chunked(SCENE.matrices, chunks, path).data, C3)
    assert bool(pixels.sources) == (path == "source")
    return pixels


@both_paths
@every_chunking
@both_recipes
def test_mapped_blocks_leave_no_seam(path, chunks, recipe):
    pixels = pixels_of(chunks, path)
    outputs = {"labels": ImageSpec(np.uint8), "probability": ImageSpec(np.float32, (4,))}
    images = map_features(pixels, recipe, RULE.halo, block_outputs, (RULE, "probability"), outputs)
    assert images["labels"].chunks == pixels.grid
    expected = block_outputs(block_of(SCENE.matrices, recipe, RULE.halo), RULE, "probability")
    for name, found in dask.compute(images)[0].items():
        np.testing.assert_array_equal(found, expected[name], strict=True)


@both_paths
@every_chunking
def test_reduced_blocks_count_every_pixel_once(path, chunks):
    with feature_blocks(pixels_of(chunks, path), recipe_of(C3), RULE.halo) as blocks:
        found = blocks.reduce(block_sums, RULE)
    expected = block_sums(block_of(SCENE.matrices, recipe_of(C3), RULE.halo), RULE)
    np.testing.assert_allclose(found.by_class, expected.by_class, 1e-5, 1e-3)
    assert found.by_class[..., -2].sum() == pytest.approx(SCENE.valid.sum(), abs=0.01)
    assert found.entropy == pytest.approx(expected.entropy, rel=1e-5)
    assert found.dirichlet == pytest.approx(expected.dirichlet, rel=1e-5)
    assert found.n_repaired == 3


def counting_reads(monkeypatch, memory):
    monkeypatch.setattr(Resources, "active", lambda: Resources(1, memory, 10**9))
    pixels, reads = pixels_of((35, 20), "source"), []
    read = pixels.sources[0].read
    monkeypatch.setattr(pixels.sources[0], "read", lambda *w: reads.append(w) or read(*w))
    return pixels, reads


@pytest.mark.parametrize(
    ("memory", "small", "n_reads"),
    [
        (10**9, 10**6, [1, 1, 1, 1, 1]),
        (10**9, 10**5, [1, 2, 3, 3, 3]),
        (10**6, 10**6, [1, 2, 3, 3, 3]),
        (0, 10**6, [1, 2, 3, 4, 5]),
    ],
    ids=["small", "large", "little memory", "no memory"],
)
def test_features_are_kept_as_early_as_their_size_allows(monkeypatch, memory, small, n_reads):
    (pixels, reads), found = counting_reads(monkeypatch, memory), []
    monkeypatch.setattr("vbwmm_dask.engine.blocks._MOST_PREFETCHED_BYTES", small)
    with feature_blocks(pixels, recipe_of(C3)) as blocks:
        blocks.prefetch()
        for expected in n_reads:
            found.append(blocks.reduce(block_sums, Rule(RULE.coefficients)).by_class)
            assert len(reads) == 10 * expected
    np.testing.assert_array_equal(found, [found[0]] * 5)


def test_a_prefetch_runs_beside_the_caller_and_fails_in_the_pass(monkeypatch):
    pixels, has_begun, may_fail = pixels_of(-1, "source"), Event(), Event()

    def fail(*window):
        has_begun.set()
        raise OSError("released" if may_fail.wait(60) else "the caller was held up")

    monkeypatch.setattr(pixels.sources[0], "read", fail)
    with feature_blocks(pixels, recipe_of(C3)) as blocks:
        blocks.prefetch()
        assert has_begun.wait(60)
        may_fail.set()
        with pytest.raises(OSError, match="released"):
            blocks.reduce(block_sums, Rule(RULE.coefficients))


@pytest.mark.parametrize("stored", [None, (32, 32)])
@pytest.mark.parametrize(("scale", "is_shared"), [(1, True), (2, False)])
def test_a_map_takes_a_fits_features_if_they_are_the_same(monkeypatch, stored, scale, is_shared):
    (pixels, reads), outputs = counting_reads(monkeypatch, 10**9), {"labels": ImageSpec(np.uint8)}
    pixels.sources[0].stored_chunks, recipe = stored, Recipe(C3, C3, np.eye(9) * scale)
    with sharing_features():
        with feature_blocks([pixels_of(-1, "memory"), pixels], recipe_of(C3), RULE.halo) as blocks:
            blocks.prefetch()
            blocks.reduce(block_sums, RULE)
        reads.clear()
        labels = map_features(pixels, recipe, RULE.halo, block_outputs, (RULE,), outputs)["labels"]
    expected = block_labels(block_of(SCENE.matrices, recipe, RULE.halo), RULE)
    np.testing.assert_array_equal(labels, expected)
    assert labels.chunks == pixels.grid
    assert bool(reads) != is_shared


@both_paths
@every_chunking
def test_squares_are_cut_from_the_scene_with_nan_beyond_it(path, chunks):
    corners = np.array(
        [(-5, -5), (0, 0), (28, 40), (30, 41), (31, 38), (65, 90), (2, 84), (-3, 20)]
    )
    planes = np.pad(
        C3.to_planes(SCENE.matrices), [(0, 0), (12, 12), (12, 12)], constant_values=np.nan
    )
    expected = [planes[:, y : y + 12, x : x + 12] for y, x in corners + 12]
    np.testing.assert_array_equal(pixels_of(chunks, path).read_squares(corners, 12)[:, 0], expected)


def test_a_changed_array_is_not_read_from_its_old_source():
    scene = chunked(SCENE.matrices, 40, "source")
    for changed in (
        scene * 2,
        scene[::-1],
        scene[10:],
        scene.where(scene.real < 1),
        scene.persist(),
    ):
        assert not Scene.of(changed.data, C3).sources
    data = scene.data.copy()
    data[:5] = np.nan
    assert not Scene.of(data, C3).sources


def test_dasks_experimental_arrays_are_refused():
    with dask.config.set({"array.query-planning": True}), pytest.raises(InputError, match="off"):
        Scene.of(SCENE.matrices, C3)


sizes = st.lists(st.integers(1, 3000), min_size=1, max_size=6).map(tuple)


def edges(axis):
    return set(np.cumsum(axis))


@given(sizes, sizes, st.integers(0, 300))
def test_joined_blocks_are_as_thick_as_the_halo(rows, cols, halo):
    for before, after in zip((rows, cols), grid.merge_thin_blocks((rows, cols), halo), strict=True):
        assert sum(after) == sum(before)
        assert edges(after) <= edges(before)
        assert len(after) == 1 or min(after) >= halo


@given(sizes, sizes, st.integers(0, 40), st.integers(20, 2000))
def test_split_blocks_fit_a_threads_memory(rows, cols, halo, megabytes):
    found = grid.fit_memory((rows, cols), halo, 80, megabytes * 10**6)
    assert (max(found[0]) + 2 * halo) * (max(found[1]) + 2 * halo) * 80 <= megabytes * 10**6
    for before, after in zip((rows, cols), found, strict=True):
        assert sum(after) == sum(before)
        assert edges(before) <= edges(after)


def test_too_little_memory_names_the_limit_that_would_do():
    with pytest.raises(ResourceError, match="memory limit above"):
        grid.fit_memory(((1000,), (1000,)), 16, 80, 10**5)
