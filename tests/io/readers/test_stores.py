import sys

import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr

from tests.io.readers import scenes
from tests.io.readers.scenes import assert_holds, elements, matrices, refused
from vbwmm_dask.core.errors import InputError, ResourceError
from vbwmm_dask.io.scene import open_scene

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def on_utm(dataset):
    coords = {"x": 500_015 + 30.0 * np.arange(11), "y": 3_999_990 - 20.0 * np.arange(13)}
    return dataset.assign_coords(coords).rio.write_crs(32633)


def as_bands():
    return on_utm(xr.Dataset({n: (("y", "x"), v) for n, v in elements(matrices()).items()}))


def as_stack():
    return as_bands().to_dataarray("band").transpose("x", "band", "y").to_dataset(name="stack")


def as_matrices():
    array = xr.DataArray(matrices(), dims=("y", "x", "i", "j"), attrs={"basis": "coherency"})
    return on_utm(array.transpose("i", "j", "y", "x").to_dataset(name="scene"))


WRITERS = {
    "v2.zarr": lambda data, path: data.to_zarr(path, zarr_format=2),
    "v3.zarr": lambda data, path: data.to_zarr(path, zarr_format=3, consolidated=False),
    "h5netcdf.nc": lambda data, path: data.to_netcdf(path, engine="h5netcdf"),
    "netcdf4.nc": lambda data, path: data.to_netcdf(path, engine="netcdf4", auto_complex=True),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("form", [as_bands, as_stack, as_matrices])
def test_forms_and_containers(tmp_path, name, form):
    WRITERS[name](form(), tmp_path / name)
    scene = open_scene(tmp_path / name)
    assert_holds(scene, matrices(), "coherency")
    scenes.assert_on_utm(scene)


def test_a_bare_zarr_array_has_no_basis_until_given_one(tmp_path):
    zarr.save_array(tmp_path / "a", matrices())
    assert "basis" not in open_scene(tmp_path / "a").attrs
    assert_holds(open_scene(tmp_path / "a", bands="T3"), matrices(), "coherency")


def test_stored_matrices_must_be_hermitian(tmp_path):
    zarr.save_array(tmp_path / "a", np.triu(matrices()))
    with pytest.raises(InputError, match="not Hermitian"):
        open_scene(tmp_path / "a").compute(scheduler="sync")


def test_a_pickle_codec_is_never_run(tmp_path):
    labels = np.array(["VV", "VH"], object)
    stack = xr.Dataset({"stack": (("band", "y", "x"), scenes.powers())}, {"band": labels})
    encoding = {"band": {"compressors": [numcodecs.Pickle()]}}
    stack.to_zarr(tmp_path / "a.zarr", zarr_format=2, encoding=encoding)
    refused(tmp_path / "a.zarr", "pickled")


def test_packed_integers_and_time(tmp_path):
    stored = np.arange(2 * 143, dtype="i2").reshape(2, 1, *scenes.SHAPE)
    attrs = {"scale_factor": 0.5, "add_offset": 1.0, "_FillValue": np.int16(7)}
    dims = ("time", "y", "x")
    dataset = xr.Dataset({"vv": (dims, stored[0], attrs), "vh": (dims, stored[1], attrs)})
    dataset.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    truth = scenes.diagonal(stored[:, 0] / 2 + 1)
    truth[0, 7] = np.nan
    assert_holds(open_scene(tmp_path / "a.nc"), truth, "intensity")
    # This also shows that reading left no handle on the file.
    xr.concat([dataset, dataset], "time").to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    assert_holds(open_scene(tmp_path / "a.nc")[1], truth, "intensity")


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    """The storage options of a server on loopback, with a bucket named `scenes`."""
    s3fs, server = pytest.importorskip("s3fs"), pytest.importorskip("moto.server")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("no_proxy", "127.0.0.1")
        for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
            patch.setenv(name, str(tmp_path_factory.getbasetemp() / "absent"))
        service = server.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        service.start()
        endpoint = f"http://127.0.0.1:{service.get_host_and_port()[1]}"
        options = {"key": "dummy", "secret": "dummy-secret", "endpoint_url": endpoint}
        s3fs.S3FileSystem(**options).mkdir("scenes")
        yield options
        # moto's buckets belong to the process, and would meet the next server.
        s3fs.S3FileSystem(**options, skip_instance_cache=True).rm("scenes", recursive=True)
        service.stop()


@pytest.mark.parametrize("name", ["v2.zarr", "v3.zarr", "h5netcdf.nc"])
def test_object_storage(tmp_path, s3, name):
    import s3fs

    WRITERS[name](as_matrices(), tmp_path / name)
    s3fs.S3FileSystem(**s3).put(str(tmp_path / name), f"scenes/{name}", recursive=True)
    scene = open_scene(f"s3://scenes/{name}", storage_options=s3)
    assert_holds(scene, matrices(), "coherency")
    scenes.assert_on_utm(scene)
    assert "dummy-secret" not in repr(scene) + repr(dict(scene.data.dask))


def test_object_storage_errors(s3):
    import s3fs

    s3fs.S3FileSystem(**s3).pipe("scenes/T3/T11.bin", b"pixels")
    refused("s3://scenes/absent.zarr", "does not exist", storage_options=s3)
    refused("s3://scenes/T3", "T3 has neither config.txt", storage_options=s3)


def test_a_missing_s3_package_names_the_extra(monkeypatch):
    import fsspec

    monkeypatch.setitem(sys.modules, "s3fs", None)
    monkeypatch.delitem(sys.modules["fsspec.registry"]._registry, "s3", raising=False)
    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": "http://127.0.0.1:1"})
    with pytest.raises(ResourceError, match=r"s3 extra.*\[s3\]"):
        open_scene("s3://scenes/a.zarr", storage_options={"anon": True})
