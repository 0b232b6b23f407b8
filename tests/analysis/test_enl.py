import json

import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr
from scipy.optimize import brentq
from scipy.special import digamma

import vbwmm_dask as vb
from tests.reference.draws import wishart
from vbwmm_dask.cli.main import run
from vbwmm_dask.simulation import true_parameters

PER_CLASS = ["class_ml", "class_tm", "class_wmlc"]


def plain_estimates(matrices):
    mean = matrices.mean(axis=0)
    gap = np.linalg.slogdet(matrices)[1].mean() - np.linalg.slogdet(mean)[1]
    ml = brentq(lambda n: gap - digamma(n - np.arange(3)).sum() + 3 * np.log(n), 2.001, 1e4)
    squares = np.trace(matrices @ matrices, axis1=1, axis2=2).mean()
    return ml, (np.trace(mean) ** 2 / (squares - np.trace(mean @ mean))).real


def test_images_match_each_window_on_its_own():
    matrices = wishart(np.random.default_rng(0), (16, 19), 6)
    matrices[8, 9] = np.nan
    matrices[3, 1] *= 1e6
    found = vb.estimate_looks(vb.open_scene(matrices, chunks=(7, 8)))
    assert isinstance(found["ml"].data, da.Array)
    expected = np.full((2, 16, 19), np.nan)
    for row, col in np.ndindex(12, 15):
        window = matrices[row : row + 5, col : col + 5].reshape(25, 3, 3)
        if np.isfinite(window).all():
            expected[:, row + 2, col + 2] = plain_estimates(window)
    np.testing.assert_allclose([found["ml"], found["tm"]], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("dim", "looks", "stated"),
    [(3, 4, [2.3, 7.9, 2.9]), (3, 16, [3.9, 6.4, 3.6]), (2, 4, [3.4, 9.3, 4.3])],
)
def test_the_bias_of_small_windows_is_as_the_manual_states(dim, looks, stated):
    # TM's bias depends on the mean matrix, so take the one that the manual's table used.
    (sigma,) = true_parameters(vb.simulate(400, n_classes=1, dim=dim)[1]).covariances
    matrices = wishart(np.random.default_rng(4), (220, 220), looks, sigma)
    found = vb.estimate_looks(matrices, np.ones((220, 220)))
    per_cent = [100 * (found[name].item() / looks - 1) for name in PER_CLASS]
    # About three standard errors: of 2,000 separate windows, and of 200 groups.
    assert np.all(np.abs(np.subtract(per_cent, stated)) < [1.2, 2, 3])


@pytest.mark.parametrize("kind", [{}, {"dim": 2}, {"dim": 2, "intensity": True}])
def test_large_windows_find_the_looks_of_each_class(kind):
    scene, truth = vb.simulate(180, looks=[4, 9.5], **kind)
    found = vb.estimate_looks(scene, truth, window=11)
    for name in ("class_ml", "class_tm"):
        assert found[name].values == pytest.approx([4, 9.5], rel=0.035)


def test_mixed_windows_are_left_out_whatever_the_blocks():
    labels = np.tile(np.repeat([7, 300, 0], [8, 12, 4]), (60, 3))
    matrices = wishart(np.random.default_rng(1), labels.shape, 8) * (1 + labels[..., None, None])
    whole, cut = (
        vb.estimate_looks(vb.open_scene(matrices, chunks=chunks), labels).compute()
        for chunks in (100, (29, 10))
    )
    xr.testing.assert_allclose(whole, cut)
    assert cut["class"].values.tolist() == [7, 300]
    assert cut["n_windows"].values.tolist() == [3 * 4 * 56, 3 * 8 * 56]
    assert cut["n_pixels"].values.tolist() == [3 * 8 * 60, 3 * 12 * 60]
    assert cut["ml"].count() == cut["n_windows"].sum()
    for name in ("ml", "tm"):
        medians = [np.nanmedian(cut[name].values[labels == label]) for label in (7, 300)]
        assert cut[f"class_{name}"].values == pytest.approx(medians, rel=2e-3)


def test_single_look_data_has_only_the_trace_moment():
    scene, truth = vb.simulate(100, n_classes=1, looks=1)
    found = vb.estimate_looks(scene, truth, window=11)
    assert found["class_tm"].item() == pytest.approx(1, rel=0.06)
    assert all(found[name].isnull().all() for name in ("ml", "class_ml", "class_wmlc"))
    averaged = vb.estimate_looks(scene, truth, filter="boxcar:3")
    assert averaged["class_wmlc"].item() == pytest.approx(9, rel=0.08)


def test_a_class_too_small_for_an_estimate_has_none():
    labels = np.ones((30, 30))
    labels[:3, :3], labels[-1] = 2, np.nan
    found = vb.estimate_looks(wishart(np.random.default_rng(2), (30, 30), 8), labels)
    assert np.isnan(found[PER_CLASS].to_array()).values.tolist() == [[False, True]] * 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 4}, "window is 4"),
        ({"window": 25}, "only 20×20"),
        ({"filter": "median"}, "median"),
        ({"labels": np.ones((5, 5))}, "5×5 pixels, but the scene is 20×20"),
        ({"labels": np.zeros((20, 20))}, "no valid pixel"),
        ({"labels": np.full((20, 20), 0.5)}, "not class numbers"),
        ({"labels": np.arange(400).reshape(20, 20)}, "over 255"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(vb.InputError, match=message):
        vb.estimate_looks(wishart(np.random.default_rng(3), (20, 20), 8), **options)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("enl")
    scene, truth = vb.simulate(100, looks=[5, 10], field_size=40)
    vb.write_scene(scene, folder / "scene.zarr")
    vb.write_map(truth, folder / "truth.tif")
    return str(folder / "scene.zarr"), str(folder / "truth.tif")


def test_the_command_reports_by_class_on_a_subset(files, capsys):
    assert run(["enl", files[0], "--labels", files[1], "--subset", "5:100,0:90", "--json"]) == 0
    classes = json.loads(capsys.readouterr().out)["classes"]
    assert sum(row["n_pixels"] for row in classes) == 95 * 90
    for name in ("ml", "tm", "wmlc"):
        assert [row[name] for row in classes] == pytest.approx([5, 10], rel=0.12)


@pytest.mark.parametrize("suffix", [".tif", ".nc", ".zarr"])
def test_the_command_writes_the_images_once(files, tmp_path, suffix, capsys):
    command = ["enl", files[0], "-o", str(tmp_path / f"looks{suffix}")]
    assert run(command) == 0
    assert capsys.readouterr().out.split()[:2] == ["ML", "TM"]
    if suffix == ".tif":
        with rasterio.open(tmp_path / "looks_tm.tif") as raster:
            assert raster.crs.to_epsg() == 32631
            written = raster.read(1)
    else:
        written = xr.load_dataset(
            command[-1], engine="zarr" if suffix == ".zarr" else "h5netcdf"
        ).tm
    np.testing.assert_array_equal(written, vb.estimate_looks(files[0])["tm"])
    assert run(command) == 1
    assert "--overwrite" in capsys.readouterr().err
