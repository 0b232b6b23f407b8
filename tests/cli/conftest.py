import json
from typing import NamedTuple

import pytest
import rasterio

import vbwmm_dask as vb
from vbwmm_dask.cli.main import run


class Result(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


class Shell:
    """Runs command lines in this process."""

    def __init__(self, capsys):
        self._capsys = capsys

    def run(self, *words):
        self._capsys.readouterr()
        return Result(run([str(word) for word in words]), *self._capsys.readouterr())

    def __call__(self, *words):
        result = self.run(*words)
        assert result.status == 0, result.err
        return result

    def refuses(self, *words):
        """The one line with which the command fails."""
        result = self.run(*words)
        assert result.status in (1, 2)
        assert result.out == ""
        (line,) = result.err.splitlines()
        assert line.startswith("Error: ")
        return line


@pytest.fixture
def vbwmm(capsys, tmp_path, monkeypatch):
    """The command, in an empty working folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("VBWMM_DEBUG", raising=False)
    return Shell(capsys)


@pytest.fixture(scope="session")
def fields(tmp_path_factory):
    """A PolSARpro folder with classes of 5, 9 and 16 looks. truth.tif lies beside it."""
    folder = tmp_path_factory.mktemp("fields")
    scene, truth = vb.simulate((120, 150), looks=[5, 9, 16], field_size=40)
    vb.write_scene(scene, folder / "C3")
    vb.write_map(truth, folder / "truth.tif")
    return folder / "C3"


@pytest.fixture(scope="session")
def truth(fields):
    return fields.parent / "truth.tif"


@pytest.fixture(scope="session")
def read():
    def first_band(path):
        with rasterio.open(path) as raster:
            return raster.read(1)

    return first_band
