"""Waits, refusals, secrets, credentials and tokens of remote scenes."""

import logging
import os
import pickle
import sys
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
import rasterio
from dask.base import tokenize

from tests.engine.harness import source_of
from tests.io.readers.scenes import write_raster
from tests.io.storage import products
from tests.io.storage.test_faults import assert_same, facts
from vbwmm_dask.core.errors import InputError, InputWarning
from vbwmm_dask.io.scene import open_scene
from vbwmm_dask.io.storage import retries
from vbwmm_dask.io.storage.files import File

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.fixture
def publish(server, tmp_path):
    """Write a product, and return its path and its key on the server."""
    (folder := server.root / "bucket" / tmp_path.name).mkdir()
    return lambda write: (path := write(folder), path.relative_to(server.root).as_posix())


def test_waits_double_and_honour_retry_after(server, monkeypatch):
    answers = [503, (429, {"Retry-After": "7"}), 408, 500]
    server.fault = lambda request: answers[request.number]
    waits = []
    monkeypatch.setattr(retries, "time", type("Clock", (), {"sleep": waits.append}))
    with (
        dask.config.set({"vbwmm.storage": {"first-wait": 1, "attempts": 4}}),
        pytest.raises(InputError, match=r"a\.tif: attempt 4 ended in HTTP 500"),
    ):
        File(f"{server.url}/a.tif").exists()
    for wait, (least, most) in zip(waits, [(0.5, 1), (8, 9), (2, 4)], strict=True):
        assert least <= wait <= most


@pytest.mark.parametrize("write", [products.cog, products.zarr2, products.netcdf4])
def test_an_expired_signature_is_named_and_never_shown(write, server, publish, caplog):
    caplog.set_level(logging.DEBUG)
    secret = "hidden"
    url = f"{server.url.replace('//', f'//me:{secret}@')}/{publish(write)[1]}?sig={secret}"
    scene = open_scene(url)
    shown = [scene, scene.attrs, scene.encoding, list(scene.data.dask), source_of(scene.data)]
    server.fault = lambda request: 403
    # A small netCDF file was read whole on opening.
    for action in (lambda: open_scene(url), scene.compute)[: 1 + (write is not products.netcdf4)]:
        with pytest.raises(InputError, match="signature has expired") as caught:
            action()
        error = caught.value
        while error:
            shown += [error, *traceback.format_exception_only(error)]
            error = error.__cause__ or error.__context__
    assert secret not in repr(shown) + caplog.text


def test_a_signature_for_one_file_opens_it_and_says_what_was_not_checked(server, publish):
    path, key = publish(products.opera)
    server.fault = lambda request: None if request.path == f"/{key}?sig=a%2Fb" else 403
    with pytest.warns(InputWarning, match="Could not check") as caught:
        scene = open_scene(f"{server.url}/{key}?sig=a%2Fb")
    assert all(any(word in str(w.message) for w in caught) for word in ("masks", ".aux.xml"))
    with rasterio.open(path) as raster:
        np.testing.assert_array_equal(scene.values[..., 0, 0].real, raster.read(1))


def test_a_refused_chunk_is_an_error_and_an_absent_one_is_no_data(server, publish):
    path, key = publish(products.zarr2)
    (path / "VH/1.0").unlink()
    assert_same(facts(f"s3://{key}"), facts(path))
    server.fault = lambda request: 403 if request.path.endswith("VV/0.0") else None
    with pytest.raises(InputError, match=r"VV/0\.0 was refused"):
        facts(f"s3://{key}")


@pytest.mark.parametrize("write", [products.zarr2, products.zipped_sentinel1])
def test_renewed_options_are_used(write, server, publish):
    path, key = publish(write)
    for token in ("first", "second"):
        server.fault = lambda r, token=token: None if r.headers["Authorization"] == token else 401
        options = {"headers": {"Authorization": token}}
        assert_same(facts(f"{server.url}/{key}", storage_options=options), facts(path))


@pytest.mark.parametrize("place", ["environment", "file"])
def test_credentials_renewed_during_a_run_are_used(place, server, publish, monkeypatch, tmp_path):
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(saved := tmp_path / "credentials"))
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")

    def renew(name, when):
        server.fault = lambda r: None if f"={name}/" in r.headers["Authorization"] else 403
        if place == "environment":
            return monkeypatch.setenv("AWS_ACCESS_KEY_ID", name)
        saved.write_text(f"[default]\naws_access_key_id={name}\naws_secret_access_key=dummy\n")
        os.utime(saved, (when, when))

    renew("first", 1)
    scene = open_scene(f"s3://{publish(products.cog)[1]}")
    before = scene.values
    renew("second", 2)
    np.testing.assert_array_equal(scene.values, before)


@pytest.mark.parametrize(
    ("write", "changed"),
    [(products.cog, "a.tif"), (products.side_files, "a.tif.msk"), (products.vrt, "../2.tif")],
)
def test_a_token_follows_the_content_and_not_the_signature(write, changed, server, publish):
    path, key = publish(write)

    def token(signature, **options):
        return tokenize(source_of(open_scene(f"{server.url}/{key}?{signature}", **options).data))

    first = token("sig=1")
    assert token("sig=2", storage_options={"headers": {"Authorization": "new"}}) == first
    os.utime(path.parent / changed, (1, 1))
    assert token("sig=1") != first


def test_a_window_costs_one_request_for_each_row_of_tiles_in_any_thread(server, publish):
    values = np.random.default_rng(0).random((1, 512, 512), "f4")
    profile = {"driver": "COG", "blocksize": 128, "compress": "deflate"}
    _, key = publish(lambda folder: write_raster(folder / "a.tif", values, ["VV"], **profile))
    sent = pickle.dumps(source_of(open_scene(f"s3://{key}").data))
    for window, count in ((np.s_[0:256, 0:256], 2), (np.s_[300:365, 400:465], 1)):
        server.requests.clear()
        with ThreadPoolExecutor(1) as thread:
            planes = thread.submit(pickle.loads(sent).read, *window).result()
        np.testing.assert_array_equal(planes, values[:, *window])
        assert len(server.requests) == count


@pytest.mark.parametrize("setup", ["header", "no s3fs"])
def test_gdal_reads_what_only_it_can_reach(setup, server, publish, monkeypatch):
    path, key = publish(products.opera)
    url, busy = f"{server.url}/{key}", {"_VH.tif": 4, "_mask.tif": 1}
    if setup == "header":
        monkeypatch.setenv("GDAL_HTTP_HEADERS", "Authorization: dummy")
    else:
        url = f"s3://{key}"
        monkeypatch.setitem(sys.modules, "s3fs", None)
        monkeypatch.delitem(sys.modules["fsspec.registry"]._registry, "s3", raising=False)

    def fault(request):
        name = request.path[request.path.rfind("_") :]
        busy[name] = busy.get(name, 0) - 1
        return 401 if not request.headers["Authorization"] else 503 if busy[name] >= 0 else None

    server.fault = fault
    with warnings.catch_warnings(action="error", category=InputWarning):
        assert_same(facts(url), facts(path))
    assert busy["_VH.tif"] < 0
    path.with_name(f"{path.name}.aux.xml").write_text("<PAMDataset/>")
    with pytest.warns(InputWarning, match=r"aux\.xml was not used"):
        open_scene(url)


def test_gdals_s3_settings_apply_without_boto_s_own(server, publish, monkeypatch):
    path, key = publish(products.cog)
    # Were GDAL's endpoint ignored, the request would go to this path and fail.
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"{server.url}/elsewhere")
    monkeypatch.setenv("AWS_NO_SIGN_REQUEST", "YES")
    server.fault = lambda request: 403 if request.headers["Authorization"] else None
    assert_same(facts(f"s3://{key}"), facts(path))
