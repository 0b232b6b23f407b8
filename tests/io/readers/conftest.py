import dask
import pytest
import rioxarray  # noqa: F401  (the .rio accessor checks our georeferencing independently)

from tests.io.readers.scenes import elements, matrices, write_folder


@pytest.fixture(autouse=True)
def _only_explicit_computes():
    """Opening must compute nothing; a test that wants pixels names its scheduler."""

    def refuse(*args, **kwargs):
        raise AssertionError("a dask compute was started")

    with dask.config.set({"scheduler": refuse, "tokenize.ensure-deterministic": True}):
        yield


@pytest.fixture
def t3(tmp_path):
    """A PolSARpro folder that holds `matrices()`."""
    return write_folder(tmp_path / "scène d'été [1]" / "T3", elements(matrices()))
