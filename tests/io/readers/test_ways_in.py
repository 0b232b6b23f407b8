"""However a product is pointed at, it is one scene; and each stored chunk is fetched once."""

import shutil
import threading
import uuid
import zipfile
from collections import Counter
from typing import ClassVar

import fsspec
import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
import zarr
from fsspec.implementations.memory import MemoryFileSystem
from hypothesis import given
from hypothesis import strategies as st

from tests.engine.harness import source_of
from tests.io.readers import scenes
from tests.io.readers.scenes import UTM, assert_holds, elements, matrices, refused, write_raster
from tests.io.readers.test_missions import cross_products, write_nisar
from tests.io.readers.test_sentinel1 import write_safe
from tests.io.readers.test_snap import write_dimap
from tests.io.readers.test_stores import as_bands, as_matrices, as_stack
from vbwmm_dask.analysis.multilook import multilook
from vbwmm_dask.core.errors import InputError
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.scene import open_scene
from vbwmm_dask.io.storage import zips
from vbwmm_dask.io.storage.clashes import check_clashes, inputs_of
from vbwmm_dask.io.storage.files import File

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
MAP_INFO = "map info = {UTM, 1, 1, 500000, 4000000, 30, 20, 33, North, WGS-84}"


def with_gap(truth):
    truth[2, 3] = np.nan
    return truth


def polsarpro(folder):
    scenes.write_folder(folder, elements(matrices()), extra=MAP_INFO)
    np.isfinite(with_gap(np.ones(scenes.SHAPE))).astype("f4").tofile(
        folder / "mask_valid_pixels.bin"
    )
    return with_gap(matrices()), []


def dimap(folder):
    write_dimap(folder, elements(matrices(2), "C"))
    return matrices(2), []


def opera(folder):
    mask = 2 * np.isnan(with_gap(np.ones(scenes.SHAPE))).astype("u1")
    for name, values in zip(("VV", "VH", "mask"), (*scenes.powers(), mask), strict=True):
        write_raster(folder / f"OPERA_L2_RTC-S1_T069_20240101T000000Z_{name}.tif", [values], **UTM)
    channels = sorted(folder.glob("*_V?.tif"))
    return with_gap(scenes.diagonal(scenes.powers())), [
        channels,
        {"VH": channels[0], "VV": channels[1]},
    ]


def decibel_geotiff(folder):
    path = write_raster(
        folder / "a.tif",
        10 * np.log10(scenes.powers()),
        ["VV", "VH"],
        {"units": "dB"},
        compress="lzw",
        **UTM,
    )
    with rioxarray.open_rasterio(path) as stack:
        return scenes.diagonal(scenes.powers()), [stack.load()]


def packed_zarr(folder):
    stored = as_matrices()
    stored["scene"] = (4 * stored.scene).assign_attrs(scale_factor=0.25, basis="coherency")
    stored.to_zarr(path := folder / "a.zarr", zarr_format=2)
    return matrices(), [
        xr.open_zarr(path, mask_and_scale=False),
        fsspec.get_mapper(str(path)),
        zarr.storage.LocalStore(path),
        zarr.open_group(path, mode="r"),
    ]


def netcdf(folder):
    as_bands().to_netcdf(folder / "a.nc", engine="h5netcdf")
    return matrices(), [xr.load_dataset(folder / "a.nc", engine="h5netcdf")]


def nisar(folder):
    write_nisar(folder / "a.h5", "GCOV", cross_products(matrices(2), ("HH", "HV")))
    return matrices(2), []


def safe(folder):
    root, truth = write_safe(folder)
    return truth, [
        root / "manifest.safe",
        *root.glob("measurement/*"),
        [*root.glob("measurement/*")],
    ]


@pytest.fixture(
    scope="module",
    params=[polsarpro, dimap, opera, decibel_geotiff, packed_zarr, netcdf, nisar, safe],
)
def product(request, tmp_path_factory):
    """Its folder, its pixels, and all ways of pointing at it."""
    base, zipped = tmp_path_factory.mktemp("ways"), tmp_path_factory.mktemp("zips")
    (folder := base / "scène [1]").mkdir()
    truth, ways = request.param(folder)
    own = [path for path in folder.iterdir() if "_mask" not in path.name]
    archive = shutil.make_archive(zipped / "packed", "zip", base, folder.name)
    with zipfile.ZipFile(zipped / "flat.zip", "w") as flat:
        for path in folder.rglob("*"):
            flat.write(path, path.relative_to(folder))
    remote, memory = f"memory://{uuid.uuid4().hex}/product", fsspec.filesystem("memory")
    for path in (path for path in folder.rglob("*") if path.is_file()):
        memory.pipe(f"{remote}/{path.relative_to(folder)}", path.read_bytes())
    ways += [base, folder.as_uri(), *own, [*folder.iterdir()], archive, zipped / "flat.zip", remote]
    return (
        folder,
        truth,
        [*ways, f"{archive}/{folder.name}/{own[0].name}", f"{remote}/{own[0].name}"],
    )


def test_every_way_gives_one_scene(product):
    (folder, truth, ways), subset = product, "1:12,2:9"
    expected = open_scene(folder, subset=subset)
    assert_holds(expected, truth[1:12, 2:9])
    values = expected.compute(scheduler="sync").values
    for way in ways:
        scene = open_scene(way, subset=subset)
        np.testing.assert_array_equal(scene.compute(scheduler="sync").values, values, str(way))
        assert Georef.of(scene) == Georef.of(expected), way
        assert scene.coords.get("time") == expected.coords.get("time"), way
        for key in ("basis", "channels", "scale_stated"):
            assert scene.attrs.get(key) == expected.attrs.get(key), way


def test_no_output_may_replace_any_file_of_a_product(product):
    folder, _, ways = product
    pointer = next(way for way in ways if getattr(way, "parent", None) == folder)
    inputs = inputs_of([], multilook(open_scene(pointer, subset="0:9,0:9"), 2, 2))
    for path in (path for path in folder.rglob("*") if path.is_file()):
        with pytest.raises(InputError, match="would write over the scene"):
            check_clashes([("--report", path)], inputs)
    check_clashes([("--output", folder / "map.tif")], inputs)


def test_a_zarr_store_without_an_address():
    store = zarr.storage.MemoryStore()
    as_stack().to_zarr(store)
    assert_holds(open_scene(store), matrices(), "coherency")
    as_bands().to_zarr(mapper := fsspec.get_mapper(f"memory://{uuid.uuid4().hex}"))
    scenes.assert_on_utm(open_scene(mapper))


@pytest.fixture(scope="module")
def deflated(tmp_path_factory):
    content = np.random.default_rng(0).integers(0, 7, 50_000, "u1").tobytes()
    path = tmp_path_factory.mktemp("zip") / "a.zip"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.bin", content)
    return File(str(path)).stamped(), content


@given(st.lists(st.tuples(st.integers(0, 50_000), st.integers(0, 9_000)), max_size=4))
def test_any_bytes_of_a_deflated_member(deflated, spans):
    archive, content = deflated
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(zips, "_PIECE_BYTES", 3_000)
        patch.setattr(zips, "_FEED_BYTES", 700)
        member = zips.Member(archive, "a.bin")
        for start, length in spans:
            assert member.read(start, start + length) == content[start : start + length]


class CountingStore(zarr.storage.MemoryStore):
    fetched: ClassVar = Counter()

    async def get(self, key, *args, **kwargs):
        self.fetched[key] += 1
        return await super().get(key, *args, **kwargs)


@pytest.mark.parametrize("form", [as_stack, as_matrices, as_bands])
def test_each_chunk_is_fetched_once_even_through_a_subset_and_multilooking(form, monkeypatch):
    monkeypatch.setattr("vbwmm_dask.analysis.multilook.DEFAULT_CHUNK", 5)
    dataset, store = form(), CountingStore()
    sizes = {"y": 5, "x": 4}
    encoding = {
        n: {"chunks": [sizes.get(d, v.sizes[d]) for d in v.dims]} for n, v in dataset.items()
    }
    dataset.to_zarr(store, encoding=encoding)
    part = open_scene(store, subset="1:13,3:11")
    source = source_of(part.data)
    assert (source.stored_chunks, source.stored_origin) == ((5, 4), (4, 1))
    store.fetched.clear()
    found = multilook(part, 3, 2).compute(scheduler="sync")
    assert {count for key, count in store.fetched.items() if "/c/" in key} == {1}
    assert_holds(found, matrices()[1:, 3:].reshape(4, 3, 4, 2, 3, 3).mean(axis=(1, 3)))


def test_stored_chunks_of_files(tmp_path, t3):
    bands = np.tile(scenes.powers(), (1, 4, 4))
    tiles = {"tiled": True, "blockxsize": 16, "blockysize": 32, "compress": "deflate"}
    tiff = write_raster(tmp_path / "a.tif", bands, ["VV", "VH"], **tiles)
    assert source_of(open_scene(tiff).data).stored_chunks == (32, 16)
    coarse = source_of(multilook(open_scene(tiff, subset="8:,4:"), 4, 2).data)
    assert (coarse.stored_chunks, coarse.stored_origin) == ((8, 8), (6, 6))
    encoding = {name: {"chunksizes": (6, 5)} for name in as_bands()}
    as_bands().to_netcdf(tmp_path / "a.nc", engine="h5netcdf", encoding=encoding)
    assert source_of(open_scene(tmp_path / "a.nc").data).stored_chunks == (6, 5)
    assert source_of(open_scene(t3).data).stored_chunks is None


def test_remote_variables_and_their_chunks_are_asked_for_together(tmp_path, monkeypatch):
    path = write_nisar(
        tmp_path / "a.h5", "GCOV", dict(zip(("HHHH", "HVHV"), scenes.powers(), strict=True))
    )
    fsspec.filesystem("memory").pipe(url := f"memory://{uuid.uuid4().hex}/a.h5", path.read_bytes())
    both, batches, fetch = threading.Barrier(2, timeout=20), [], File.fetch

    def meeting(file, ends):
        batches.append(len(ends))
        both.wait()
        return fetch(file, ends)

    monkeypatch.setattr(File, "fetch", meeting)
    planes = source_of(open_scene(url).data).read(slice(3, 9), slice(0, 8))
    np.testing.assert_array_equal(planes, scenes.powers()[:, 3:9, :8])
    assert batches == [6, 6]


def test_the_bands_of_an_interleaved_tile_are_fetched_together(tmp_path, monkeypatch):
    bands = elements(np.random.default_rng(0).random((256, 256, 3, 3), "f4") * (1 + 1j))
    tiles = {"tiled": True, "blockxsize": 128, "blockysize": 128, "interleave": "pixel"}
    path = write_raster(tmp_path / "a.tif", np.array([*bands.values()], "f4"), bands, **tiles)
    fsspec.filesystem("memory").pipe(url := f"memory://{uuid.uuid4().hex}/a.tif", path.read_bytes())
    source, fetched, batches = source_of(open_scene(url).data), [], []
    cat_file, fetch = MemoryFileSystem.cat_file, File.fetch

    def counted(*args, **span):
        fetched.append(cat_file(*args, **span))
        return fetched[-1]

    monkeypatch.setattr(MemoryFileSystem, "cat_file", counted)
    monkeypatch.setattr(File, "fetch", lambda *args: batches.append(args[1]) or fetch(*args))
    # GDAL's cache must not hide a second fetch.
    with rasterio.Env(GDAL_CACHEMAX=0):
        planes = source.read(slice(100, 256), slice(0, 256))
    np.testing.assert_array_equal(planes, np.array([*bands.values()], "f4")[:, 100:])
    # Each tile comes once, and the header is still at hand from opening.
    (batch,) = batches
    assert sum(map(len, fetched)) == sum(end - start for start, end in batch.items()) == 36 * 256**2
    assert len(fetched) == 1


@pytest.mark.parametrize(
    "profile",
    [
        {"driver": "COG", "blocksize": 32},
        {"interleave": "band", "blockysize": 3, "compress": "lzw"},
        {"tiled": True, "blockxsize": 16, "blockysize": 16, "sparse_ok": True},
    ],
)
def test_any_window_of_a_remote_tiff(tmp_path, profile):
    bands = np.random.default_rng(0).random((2, 90, 150), "f4")
    bands[:, 16:48] = 0
    path = write_raster(tmp_path / "a.tif", bands, ["VV", "VH"], **profile)
    fsspec.filesystem("memory").pipe(url := f"memory://{uuid.uuid4().hex}/a.tif", path.read_bytes())
    source = source_of(open_scene(url).data)
    for window in (np.s_[0:90, 0:150], np.s_[31:65, 97:99], np.s_[20:30, 0:9]):
        np.testing.assert_array_equal(source.read(*window), bands[:, *window])


def test_a_damaged_chunk_is_named(tmp_path):
    encoding = {name: {"chunks": (7, 6)} for name in as_bands()}
    as_bands().to_zarr(path := tmp_path / "a.zarr", zarr_format=2, encoding=encoding)
    (path / "T22/1.0").write_bytes(b"damaged")
    with pytest.raises(InputError, match="chunk 7:13,0:6 of the variable T22"):
        open_scene(path).compute(scheduler="sync")


def test_an_absurd_store_is_refused_before_its_coordinates_are_read(tmp_path):
    group = zarr.open_group(tmp_path / "a.zarr", mode="w")
    for name, dims in {"y": "y", "VV": "yx"}.items():
        group.create_array(
            name,
            shape=[2 * 10**9] * len(dims),
            chunks=[9] * len(dims),
            dtype="f4",
            dimension_names=list(dims),
        )
    refused(tmp_path / "a.zarr", r"a\.zarr claims a size")
