"""Features that are made while the driver searches, and kept for the map."""

import threading

import dask
import numpy as np
import pytest

import vbwmm_dask as vb
from tests.engine.harness import ArraySource
from tests.kernels.harness import recipe_of
from vbwmm_dask.core.filters import Filter
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.engine.blocks import ImageSpec, feature_blocks, map_features
from vbwmm_dask.engine.feature_cache import caching_features
from vbwmm_dask.engine.plan import FeatureMaker
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.io.readers.bands.assembly import BandSource
from vbwmm_dask.kernels.features.pipeline import Recipe
from vbwmm_dask.kernels.simd.image import core_of

C1, HALO = Layout("covariance", 1), 5
POWER = np.random.default_rng(0).gamma(4, size=(1100, 2300, 1, 1)).astype(np.float32)


def pixels_of(power=POWER, chunks=1024, stored=None):
    source = ArraySource(power, C1)
    source.stored_chunks = stored
    pixels = Scene.of(Scene.from_sources([source], chunks).array, C1)
    source.reads.clear()
    return pixels


def n_valid(block):
    return block.n_valid


def power_of(pixels, recipe, halo=HALO):
    def core(block):
        return {"power": block.plain.pixels[0, 0][core_of(halo)]}

    return map_features(pixels, recipe, halo, core, (), {"power": ImageSpec(np.float32)})["power"]


def test_a_plain_file_is_read_in_wide_blocks():
    pixels = pixels_of()
    with dask.config.set(num_workers=1), feature_blocks(pixels, recipe_of(C1)) as blocks:
        assert blocks.reduce(n_valid) == POWER.size
    assert max(cols.stop - cols.start for _, cols in pixels.sources[0].reads) == 2048


@pytest.mark.parametrize(("chunks", "stored"), [(1024, None), (300, None), (512, (256, 256))])
def test_a_map_takes_over_the_features_of_its_fit(chunks, stored):
    pixels = pixels_of(POWER, chunks, stored)
    with caching_features():
        with feature_blocks(pixels, recipe_of(C1), HALO) as blocks:
            blocks.reduce(n_valid)
        pixels.sources[0].reads.clear()
        found = power_of(pixels, recipe_of(C1))
    assert found.chunks == pixels.grid
    np.testing.assert_array_equal(found, POWER[..., 0, 0])
    assert not pixels.sources[0].reads


def test_other_pixels_recipes_and_halos_make_their_own():
    pixels, recipe = pixels_of(POWER[:200, :200]), recipe_of(C1)
    expected = POWER[:200, :200, 0, 0]
    with caching_features():
        with feature_blocks([pixels, pixels], recipe, HALO) as blocks:
            blocks.reduce(n_valid)
        other = pixels_of(3 * POWER[:200, :200])
        np.testing.assert_array_equal(power_of(other, recipe), 3 * expected)
        np.testing.assert_array_equal(power_of(pixels, Recipe(C1, C1, 2 * np.eye(1))), 2 * expected)
        np.testing.assert_array_equal(power_of(pixels, recipe, 2), expected)
        assert power_of(pixels, Recipe(C1, C1, np.eye(1), Filter("boxcar", 5))).std() < 0.5
        np.testing.assert_array_equal(power_of(pixels, recipe), expected)


def test_nothing_is_kept_unless_asked():
    pixels = pixels_of(POWER[:200, :200])
    with feature_blocks(pixels, recipe_of(C1), HALO) as blocks:
        blocks.reduce(n_valid)
    pixels.sources[0].reads.clear()
    power_of(pixels, recipe_of(C1)).compute()
    assert pixels.sources[0].reads


@pytest.mark.parametrize("options", [{}, {"filter": "boxcar:3"}, {"spatial": False}])
def test_a_fitted_scene_gets_the_same_map_without_a_read(tmp_path, monkeypatch, options):
    vb.write_scene(vb.simulate((150, 170), n_classes=3)[0], tmp_path / "C3")
    scene = vb.open_scene(tmp_path / "C3", chunks=64)
    with caching_features(), monkeypatch.context() as patch:
        model = vb.VBWMM(**options).fit(scene)
        patch.setattr(BandSource, "read", None)
        found = model.predict_dataset(scene, probability=True).compute()
    assert found.identical(model.predict_dataset(scene, probability=True).compute())


def test_features_are_made_before_the_first_pass_asks(monkeypatch):
    pixels, has_read, read = pixels_of(POWER[:200, :200]), threading.Event(), ArraySource.read
    monkeypatch.setattr(ArraySource, "read", lambda *given: has_read.set() or read(*given))
    with dask.config.set(num_workers=2), feature_blocks(pixels, recipe_of(C1)):
        assert has_read.wait(60)


def test_an_error_while_prefetching_leaves_no_thread_behind():
    before = set(threading.enumerate())
    with (
        pytest.raises(KeyboardInterrupt),
        dask.config.set(num_workers=2),
        feature_blocks(pixels_of(chunks=128), recipe_of(C1)),
    ):
        raise KeyboardInterrupt
    assert set(threading.enumerate()) <= before


def test_leaving_does_not_wait_for_the_rest_of_a_run(monkeypatch):
    pixels, has_begun, made = pixels_of(chunks=128), threading.Event(), []
    make = FeatureMaker.__call__

    def held_up(*given):
        has_begun.set()
        assert blocks_ready.wait(60)
        assert stopped.wait(60)
        made.append(given[1])
        return make(*given)

    blocks_ready = threading.Event()
    monkeypatch.setattr(FeatureMaker, "__call__", held_up)
    with dask.config.set(num_workers=2), feature_blocks(pixels, recipe_of(C1)) as blocks:
        stopped = blocks._background.stopped
        blocks_ready.set()
        assert has_begun.wait(60)
    # A run has ten blocks.
    assert 1 <= len(made) <= 4


@pytest.mark.parametrize("n_threads", [1, 2])
def test_a_failed_read_reaches_the_caller(monkeypatch, n_threads):
    def fail(*_):
        raise vb.InputError("cut short")

    pixels = pixels_of(POWER[:200, :200])
    monkeypatch.setattr(ArraySource, "read", fail)
    with (
        pytest.raises(vb.InputError, match="cut short"),
        dask.config.set(num_workers=n_threads),
        feature_blocks(pixels, recipe_of(C1)) as blocks,
    ):
        blocks.reduce(n_valid)
