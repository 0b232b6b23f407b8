import pytest

from vbwmm_dask.io.storage.files import File
from vbwmm_dask.io.writers.output import Output


@pytest.mark.parametrize("kind", [File, Output])
def test_a_url_is_shown_without_its_password_or_signature(kind):
    assert str(kind("https://me:secret@example.org/a.zarr?sig=1")) == "https://example.org/a.zarr"
    assert str(kind("/data/what?.zarr")) == "/data/what?.zarr"
