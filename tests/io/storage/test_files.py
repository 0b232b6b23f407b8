import random

import pytest
from fsspec.callbacks import Callback

from tests.faulty_server import FAULTS
from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.urls import without_secrets
from vbwmm_dask.io.storage.documents import document_bytes, read_document
from vbwmm_dask.io.storage.files import File
from vbwmm_dask.io.writers.output import Output


@pytest.mark.parametrize("kind", [File, Output])
def test_a_url_is_shown_without_its_password_or_signature(kind):
    assert str(kind("https://me:secret@example.org/a.zarr?sig=1")) == "https://example.org/a.zarr"
    assert str(kind("/data/what?.zarr")) == "/data/what?.zarr"


@pytest.mark.parametrize(
    ("text", "cleaned"),
    [
        ("No https://a:b@h/x?s=1&t=2: busy. Why?", "No https://h/x: busy. Why?"),
        ("url='http://token@h/x?s=1', s3://b/y?v=2.", "url='http://h/x', s3://b/y."),
        ("https://h/a b.tif?name=a b.tif&sig=1", "https://h/a b.tif"),
        ("abfs://container@account/x", "abfs://container@account/x"),
    ],
)
def test_urls_in_free_text_lose_their_secrets(text, cleaned):
    assert without_secrets(text) == cleaned


@pytest.mark.parametrize("place", ["disk", "memory://bucket", "s3://bucket"])
@pytest.mark.parametrize("name", ["run", "ru[n]"])
def test_writing_listing_and_removing(place, name, server, tmp_path):
    top = File(str(tmp_path) if place == "disk" else f"{place}/{tmp_path.name}") / "top"
    folder, other = top / name, top / ("run" if name != "run" else "run2")
    (tmp_path / "local").write_bytes(b"uploaded")
    server.fault = lambda request: 503 if request.number % 7 == 3 else None
    (other / "kept").write(b"")
    assert not folder.exists()
    (folder / "a").write(b"written")
    assert list(folder.children()) == ["a"]
    if place == "disk":
        (folder / "b" / "c").write(b"uploaded")
    else:
        (folder / "b" / "c").upload(tmp_path / "local", callback := Callback())
    assert list(folder.children()) == ["a", "b"]
    assert ((folder / "a").read(), (folder / "b/c").read(2, 99)) == (b"written", b"loaded")
    assert (other / "kept").read() == b""
    assert place != "s3://bucket" or callback.value == 8
    (folder / "a").remove()
    assert list(folder.children()) == ["b"]
    folder.remove()
    folder.remove()
    assert list(top.children()) == [other.name]


def test_a_saved_document_is_read_from_a_web_server(server):
    (server.root / "model.json").write_bytes(document_bytes("model", 1, {"scale": 0.1}))
    assert read_document(f"{server.url}/model.json?sig=1", "model", 1)["scale"] == 0.1
    with pytest.raises(InputError, match=r"absent\.json: No such file"):
        read_document(f"{server.url}/absent.json?sig=1", "model", 1)


def test_a_failed_part_of_an_upload_is_sent_again_alone(server, tmp_path):
    (local := tmp_path / "local").write_bytes(content := random.Random(0).randbytes(11 * 2**20))
    faults = list(FAULTS[:2])
    server.fault = lambda r: faults.pop() if "partNumber=2" in r.path and faults else None
    file = File("s3://bucket/parts")
    file.call(lambda filesystem, path: filesystem.put_file(str(local), path, chunksize=5 * 2**20))
    assert file.read() == content
    sent = [path for _, path, _ in server.requests]
    assert [sum(f"partNumber={n}" in path for path in sent) for n in (1, 2, 3)] == [1, 3, 1]
