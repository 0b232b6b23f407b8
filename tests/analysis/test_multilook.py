import pickle

import dask
import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from affine import Affine
from dask.base import tokenize
from hypothesis import given
from hypothesis import strategies as st

import vbwmm_dask as vb
from tests.engine.harness import source_of
from vbwmm_dask.analysis import multilook as module
from vbwmm_dask.analysis.multilook import multilook
from vbwmm_dask.geo.georef import ControlPoint, Georef

SHAPE = (23, 31)


@pytest.fixture(scope="module")
def holed():
    """Matrices with gaps of every kind, and where they are valid."""
    matrices = vb.simulate(SHAPE, n_classes=2, looks=1)[0].values
    kind = np.random.default_rng(0).integers(0, 12, SHAPE)
    kind[:6, :8] = 0
    for number, fill in enumerate([np.nan, 0, 1e-30, -9999]):
        matrices[kind == number] = fill
    return matrices, kind > 3


@pytest.fixture(scope="module")
def on_disk(holed, tmp_path_factory):
    folder = tmp_path_factory.mktemp("holed") / "C3"
    vb.write_scene(vb.open_scene(holed[0]), folder)
    return folder


@given(
    rows=st.integers(1, 7), cols=st.integers(2, 9), chunks=st.integers(4, 40), file=st.booleans()
)
def test_cells_are_the_means_of_their_valid_pixels(holed, on_disk, rows, cols, chunks, file):
    matrices, valid = holed
    found = multilook(
        vb.open_scene(on_disk if file else matrices, chunks=chunks), rows, cols
    ).values
    assert found.shape == (SHAPE[0] // rows, SHAPE[1] // cols, 3, 3)
    assert found.dtype == np.complex64
    for i, j in np.ndindex(found.shape[:2]):
        cell = np.s_[i * rows : (i + 1) * rows, j * cols : (j + 1) * cols]
        if valid[cell].any():
            mean = matrices[cell][valid[cell]].astype(complex).mean(axis=0)
            assert np.abs(found[i, j] - mean).max() < 1e-6 * np.trace(mean).real
        else:
            assert not found[i, j, 0, 0].real > 1e-29


def test_it_computes_nothing_and_keeps_a_source(holed, on_disk):
    def refuse(*_, **__):
        pytest.fail("computed")

    with dask.config.set(scheduler=refuse):
        multilook(holed[0], 2, 3)
        source, other = (source_of(multilook(on_disk, *c).data) for c in [(2, 3), (3, 2)])
    assert source.shape == (11, 10)
    assert tokenize(source) == tokenize(pickle.loads(pickle.dumps(source))) != tokenize(other)


def test_a_window_is_read_in_bounded_pieces(on_disk, monkeypatch):
    source = source_of(multilook(on_disk, 2, 3).data)
    whole = source.read(slice(0, 11), slice(0, 10))
    read, sizes = type(source.inner).read, []

    def noting(self, rows, cols):
        sizes.extend([rows.stop - rows.start, cols.stop - cols.start])
        return read(self, rows, cols)

    monkeypatch.setattr(module, "DEFAULT_CHUNK", 8)
    monkeypatch.setattr(type(source.inner), "read", noting)
    np.testing.assert_array_equal(source.read(slice(1, 10), slice(3, 10)), whole[:, 1:10, 3:])
    assert max(sizes) == 8


@pytest.mark.parametrize(
    "transform", [Affine(10, 0, 500, 0, -5, 900), Affine(8, 3, 500, 6, -4, 900)]
)
def test_the_transform_follows_a_slice_and_the_cells(holed, transform):
    scene = Georef("EPSG:32631", transform).attach(vb.open_scene(holed[0]))
    coarse = multilook(scene[3:, 5:], 4, 2)
    assert coarse.rio.crs == "EPSG:32631"
    assert coarse.rio.transform().almost_equals(
        transform * Affine.translation(5, 3) * Affine.scale(2, 4)
    )
    if transform.is_rectilinear:
        assert float(coarse.x[1]) == float(scene.x[7:9].mean())
        assert float(coarse.y[0]) == float(scene.y[3:7].mean())


def test_control_points_stay_on_their_ground(holed):
    points = [ControlPoint(0, 0, 5.0, 52.0), ControlPoint(20, 30, 5.5, 51.0)]
    scene = Georef("EPSG:4326", gcps=points).attach(vb.open_scene(holed[0]))
    found = multilook(scene, 4, 3).rio.get_gcps()
    assert [(p.row, p.col, p.x, p.y) for p in found] == [(0, 0, 5, 52), (5, 10, 5.5, 51)]


def test_plain_coordinates_and_attributes(holed):
    coords = {"x": np.arange(31.0), "time": 7}
    attrs = {"basis": "coherency", "nominal_looks": 2}
    coarse = multilook(xr.DataArray(holed[0], coords, tuple("yxij"), attrs=attrs), 2, 3)
    assert coarse.x.values.tolist() == list(range(1, 30, 3))
    assert (coarse.time, coarse.attrs["basis"], coarse.attrs["nominal_looks"]) == (
        7,
        "coherency",
        12,
    )


def test_single_look_data_gains_the_cell_s_looks():
    scene, _ = vb.simulate((400, 240), n_classes=1, looks=1)
    model = vb.VBWMM().fit(multilook(scene, 4, 2))
    assert model.filter_ == "none"
    assert model.looks_ == pytest.approx([8], rel=0.03)


def test_a_fit_still_notices_decibels():
    rng = np.random.default_rng(0)
    bands = {name: rng.normal(-12, 5, (80, 80)) for name in ("VV", "VH")}
    with pytest.raises(vb.InputError, match="decibels"):
        vb.VBWMM().fit(multilook(bands, 2, 2))


@pytest.mark.parametrize("cell", [(0, 1), (2, -1), (1.5, 2), (24, 1), (1, 32), (True, 2), ("2", 2)])
def test_impossible_cells_are_refused(holed, cell):
    with pytest.raises(vb.InputError, match="23 by 31"):
        multilook(holed[0], *cell)
