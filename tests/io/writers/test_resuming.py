"""With a checkpoint, a map that was cut short keeps its blocks, in every format and place."""

import dask
import dask.array as da
import fsspec
import geopandas
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr

import vbwmm_dask as vb
from vbwmm_dask.io.writers import saved_blocks, streaming

LABELS = np.random.default_rng(0).integers(1, 5, (2, 9, 11), np.uint8).repeat(5, 1).repeat(5, 2)
COMPUTED, LIMIT = [], [None]


def classify(labels):
    if len(COMPUTED) == LIMIT[0]:
        raise ZeroDivisionError
    COMPUTED.append(labels.shape)
    return labels


def lazy_map(labels=LABELS, limit=None):
    """24 blocks, of which only `limit` can be computed."""
    COMPUTED.clear()
    LIMIT[0] = limit
    data = da.from_array(labels, (1, 16, 16)).map_blocks(classify, meta=labels[:0])
    dims = "time", "y", "x"
    return xr.Dataset({"labels": (dims, data), "confidence": (dims, 1 / data)}, {"time": [0, 1]})


@pytest.fixture(autouse=True)
def in_order():
    with dask.config.set(scheduler="sync"):
        yield


@pytest.fixture(params=["disk", "bucket"])
def place(request, tmp_path):
    """A folder's path or URL, and a function that lists the files in it."""
    root = str(tmp_path) if request.param == "disk" else f"memory:/{tmp_path}"
    filesystem, path = fsspec.core.url_to_fs(root)
    yield root, lambda: {name.removeprefix(f"{path}/") for name in filesystem.find(path)}
    if request.param == "bucket" and filesystem.exists(path):
        filesystem.rm(path, recursive=True)


def read(location, folder):
    if location.endswith(".zarr"):
        return xr.open_zarr(location)["labels"].values
    with fsspec.open(location) as stream:
        (copy := folder / f"copy-{location[-4:]}").write_bytes(stream.read())
    if location.endswith(".nc"):
        return xr.load_dataset(copy)["labels"].values
    if location.endswith(".gpkg"):
        return (
            geopandas.read_file(copy.rename(folder / "copy.gpkg"), layer="classes")
            .groupby("label")
            .pixels.sum()
        )
    with rasterio.open(copy) as raster:
        return raster.read()


def cut_short(path, state, **options):
    with pytest.raises(ZeroDivisionError):
        vb.write_map(lazy_map(limit=15), path, checkpoint=state, **options)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("suffix", ["tif", "zarr", "nc", "gpkg"])
def test_only_the_missing_blocks_are_computed(place, suffix, tmp_path_factory):
    (root, files), counts = place, []
    cut_short(path := f"{root}/map.{suffix}", f"{root}/state")
    assert all(name.startswith("state/") for name in files())
    vb.write_map(lazy_map(), path, checkpoint=f"{root}/state", progress=lambda *n: counts.append(n))
    assert 10 < counts[0][0] <= 15
    assert counts == [(done, 24) for done in range(counts[0][0], 25)]
    assert 1 <= len(COMPUTED) - (24 - counts[0][0]) <= streaming._BLOCKS_COMPUTED_AGAIN
    expected = np.bincount(LABELS.ravel())[1:] if suffix == "gpkg" else LABELS
    np.testing.assert_array_equal(read(path, tmp_path_factory.mktemp("read")), expected)
    assert all(name.startswith("map") for name in files())


def test_the_blocks_of_another_map_are_not_used(tmp_path):
    cut_short(tmp_path / "map.nc", tmp_path / "state")
    vb.write_map(lazy_map(5 - LABELS), tmp_path / "map.nc", checkpoint=tmp_path / "state")
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "map.nc")["labels"], 5 - LABELS)


def test_nor_are_those_of_a_store_that_was_rewritten_in_place(tmp_path):
    def stored_map(limit):
        COMPUTED.clear()
        LIMIT[0] = limit
        return da.from_zarr(store, name="unchanged").map_blocks(classify, meta=LABELS[0, :0])

    store = zarr.create_array(tmp_path / "in", data=LABELS[0], chunks=(16, 16))
    with pytest.raises(ZeroDivisionError):
        vb.write_map(
            xr.DataArray(stored_map(9)), tmp_path / "map.nc", checkpoint=tmp_path / "state"
        )
    store[:] = LABELS[1]
    vb.write_map(xr.DataArray(stored_map(None)), tmp_path / "map.nc", checkpoint=tmp_path / "state")
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "map.nc")["labels"], LABELS[1])


@pytest.mark.parametrize("suffix", ["tif", "zarr", "nc"])
def test_a_map_is_read_back_from_where_it_went(place, suffix):
    vb.write_map(xr.DataArray(LABELS[0]), path := f"{place[0]}/map.{suffix}")
    assert list(vb.areas(path).pixels) == list(np.bincount(LABELS[0].ravel())[1:])


def test_nor_are_those_of_another_mapping_unit(tmp_path):
    cut_short(tmp_path / "map.nc", tmp_path / "state")
    vb.write_map(lazy_map(), tmp_path / "map.nc", checkpoint=tmp_path / "state", min_pixels=30)
    vb.write_map(lazy_map(), tmp_path / "direct.nc", min_pixels=30)
    assert xr.load_dataset(tmp_path / "map.nc").equals(xr.load_dataset(tmp_path / "direct.nc"))


@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b[:90] + b"x" + b[91:]])
def test_damaged_blocks_are_computed_again(tmp_path, monkeypatch, damage):
    monkeypatch.setattr(saved_blocks, "_LARGEST_PART", 0)
    cut_short(tmp_path / "map.nc", tmp_path / "state")
    parts = sorted(tmp_path.glob("state/*/*.zip"))
    for part in parts[:3]:
        part.write_bytes(damage(part.read_bytes()))
    counts, state = [], tmp_path / "state"
    vb.write_map(
        lazy_map(), tmp_path / "map.nc", checkpoint=state, progress=lambda n, _: counts.append(n)
    )
    assert counts[0] == len(parts) - 3
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "map.nc")["labels"], LABELS)


def test_a_prediction_resumes_in_other_chunks_but_not_after_a_change(tmp_path):
    vb.write_scene(vb.simulate(128, n_classes=3)[0], tmp_path / "C3")
    model, state = vb.VBWMM().fit(tmp_path / "C3"), tmp_path / "state"

    def first_count(model, chunks):
        def stop_halfway(done, total):
            if done == 8:
                raise KeyboardInterrupt

        labels, counts = own.predict(tmp_path / "C3", chunks=32), []
        with pytest.raises(KeyboardInterrupt):
            vb.write_map(labels, tmp_path / "map.nc", checkpoint=state, progress=stop_halfway)
        labels = model.predict(tmp_path / "C3", chunks=chunks)
        vb.write_map(
            labels, tmp_path / "map.nc", checkpoint=state, progress=lambda *n: counts.append(n)
        )
        np.testing.assert_array_equal(xr.load_dataset(tmp_path / "map.nc")["labels"], labels)
        (tmp_path / "map.nc").unlink()
        return counts[0]

    own = model
    assert first_count(model, 50) == (8, 16)
    assert first_count(model.cut(2), 32) == (0, 16)
