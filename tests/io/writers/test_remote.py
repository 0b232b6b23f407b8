import dask
import fsspec
import numpy as np
import pytest
import xarray as xr

from tests.io.writers.samples import make_result
from vbwmm_dask.core.errors import InputError, ResourceError
from vbwmm_dask.io.writers import write_map


@pytest.fixture
def bucket(tmp_path):
    filesystem, root = fsspec.filesystem("memory"), f"/{tmp_path.name}"
    yield f"memory://{root}", lambda: {p: filesystem.cat(p) for p in filesystem.find(root)}
    if filesystem.exists(root):
        filesystem.rm(root, recursive=True)


def test_overwriting_leaves_nothing_of_the_old_store(bucket):
    root, stored = bucket
    write_map(make_result(), f"{root}/map.zarr")
    labels = make_result((70, 90), seed=1).labels
    write_map(labels, f"{root}/map.zarr/", overwrite=True)
    np.testing.assert_array_equal(xr.open_zarr(f"{root}/map.zarr").labels, labels)
    assert not [path for path in stored() if "confidence" in path or "partial" in path]


@pytest.mark.parametrize("name", ["old.zarr", "new.zarr"])
def test_a_failed_task_or_copy_changes_nothing(bucket, monkeypatch, name):
    root, stored = bucket
    write_map(make_result().labels, f"{root}/old.zarr")
    before, kind = stored(), type(fsspec.filesystem("memory"))
    with pytest.raises(ZeroDivisionError):
        write_map(make_result(hook=lambda _: 1 / 0), f"{root}/{name}", overwrite=True)
    assert stored() == before

    def copy_or_fail(self, source, target, copy=kind.cp_file, **options):
        if source.endswith("new/labels/1.1"):
            raise ConnectionError("the link dropped")
        copy(self, source, target, **options)

    monkeypatch.setattr(kind, "cp_file", copy_or_fail)
    at_once = dask.config.set({"vbwmm.storage.first-wait": 0})
    with at_once, pytest.raises(ResourceError, match="the link dropped"):
        write_map(make_result(seed=1), f"{root}/{name}", overwrite=True)
    assert stored() == before


def test_a_prefix_that_is_no_store_stays(bucket):
    root, stored = bucket
    fsspec.filesystem("memory").pipe(f"{root}/map.zarr/thesis.txt", b"text")
    with pytest.raises(InputError, match="not a Zarr store"):
        write_map(make_result(), f"{root}/map.zarr", overwrite=True)
    assert list(stored().values()) == [b"text"]
