from concurrent.futures import ThreadPoolExecutor

import pytest
import rasterio
from rasterio.env import get_gdal_config, set_gdal_config

from tests.io.storage.products import cog
from vbwmm_dask.core import gdal_cache
from vbwmm_dask.io.scene import open_scene

KEY, DEFAULT = "GDAL_CACHEMAX", 3 * 2**30


@pytest.fixture
def scene(tmp_path, monkeypatch):
    """A scene in a process that has yet to limit its cache, as a new worker."""
    scene, before = open_scene(cog(tmp_path)), get_gdal_config(KEY)
    monkeypatch.delenv(KEY, raising=False)
    monkeypatch.setattr(gdal_cache, "_chosen", set())
    monkeypatch.setattr(gdal_cache, "_first", {})
    set_gdal_config(KEY, DEFAULT)
    yield scene
    set_gdal_config(KEY, before)


@pytest.mark.parametrize(("stated", "size"), [("", 64 * 2**20), ("512", 2**29), ("9%", DEFAULT)])
def test_reading_limits_the_cache_unless_the_environment_sets_it(scene, stated, size, monkeypatch):
    monkeypatch.setenv(KEY, stated)
    scene.compute(scheduler="sync")
    assert get_gdal_config(KEY) == size


def test_a_size_in_a_rasterio_env_holds_in_every_thread_until_it_ends(scene):
    with rasterio.Env(GDAL_CACHEMAX=2**30), ThreadPoolExecutor(1) as thread:
        gdal_cache.limit_gdal_cache()
        thread.submit(scene.compute, scheduler="sync").result()
        assert get_gdal_config(KEY) == 2**30
    scene.compute(scheduler="sync")
    assert get_gdal_config(KEY) == 64 * 2**20
