"""Several dates of one place: together as histories, or apart with one legend."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy.special import logsumexp
from scipy.stats import gamma

import vbwmm_dask as vb
from tests.classifiers.cubes import (
    DATES,
    LOOKS,
    cube_of,
    fields,
    histories,
    powers,
    share_right,
    write_dates,
)
from tests.expected import MULTILOOKED, input_warning, no_convergence
from tests.reference.draws import SIGMA, wishart
from vbwmm_dask.io.attributes import as_scene

MEANS, TRUTH = histories(), fields()
VALUES = powers(MEANS, TRUTH)
FLOODED = np.where((np.arange(3) == 1)[:, None, None] & (TRUTH == 1), 0, TRUTH)
FLOOD = powers(np.array([[[0.004, 0.001], [0.06, 0.012], [0.3, 0.03]]] * 3), FLOODED, 5)


@pytest.fixture(scope="module")
def cube():
    return cube_of(VALUES)


@pytest.fixture(scope="module")
def together(cube):
    return vb.VBWMM().fit(cube)


def diagonals(matrices):
    return np.diagonal(matrices.real, 0, -2, -1)


def test_covers_that_differ_on_one_date_are_told_apart_with_their_looks(cube, together):
    labels = together.predict(cube)
    assert labels.dims == ("y", "x")
    assert "time" not in labels.coords
    assert together.n_classes_ == 3
    assert share_right(labels, TRUTH) > 0.98
    np.testing.assert_allclose(together.looks_, LOOKS, rtol=0.05)
    assert np.all(np.diff(together.looks_interval_) < 0.05 * LOOKS[:, None])
    assert together.dates_ == tuple(map(str, DATES[:4]))
    np.testing.assert_allclose(diagonals(together.dated_means_), MEANS.swapaxes(0, 1), rtol=0.05)
    np.testing.assert_allclose(diagonals(together.means_), MEANS.mean(axis=0), rtol=0.05)
    assert together.pixel_counts_ == {"valid": TRUTH.size, "masked": 0, "repaired": 0}


@pytest.mark.parametrize(
    "options",
    [
        {"texture": True},
        {"spatial": False},
        {"spatial": False, "texture": True},
        {"merge": False, "n_classes": 3},
        {"filter": "boxcar:3"},
        {"covariance_similarity": True},
        {"fixed_looks": 6},
    ],
    ids=str,
)
def test_every_variant_takes_dates_with_gaps_and_is_saved_whole(options, tmp_path):
    values = VALUES.copy()
    values[1, :, :50] = values[2, 40:] = np.nan
    cube = cube_of(values)
    model = vb.VBWMM(**options).fit(cube).cut(3)
    found = model.predict_dataset(cube, probability=True).compute()
    assert share_right(found.labels, TRUTH) > 0.93
    model.save(tmp_path / "model.json")
    loaded = vb.load(tmp_path / "model.json")
    xr.testing.assert_identical(loaded.predict_dataset(cube, probability=True), found)
    assert loaded.cut(2).class_table().equals(model.cut(2).class_table())
    assert loaded.score(cube) == model.score(cube)
    assert np.unique(loaded.cut(model.n_components_ + 2).predict(cube)).size > 3


def test_matrices_with_phase_give_histories():
    gains = MEANS[..., 0] * 10
    matrices = wishart(np.random.default_rng(0), (4, *TRUTH.shape), 5)
    cube = xr.DataArray(matrices * gains[:, TRUTH, None, None], dims=("time", *"yxij"))
    model = vb.VBWMM().fit(cube)
    assert share_right(model.predict(cube), TRUTH) > 0.98
    assert model.dates_ == ("0", "1", "2", "3")
    np.testing.assert_allclose(model.dated_means_ / gains.T[..., None, None] - SIGMA, 0, atol=0.08)
    np.testing.assert_allclose(model.looks_, 5, rtol=0.04)


def test_a_long_series_of_one_cover_is_one_class():
    cube = cube_of(powers(histories(24), np.ones((60, 60), int)))
    assert vb.VBWMM().fit(cube).n_classes_ == 1


def test_gaps_make_no_class_and_leave_no_pixel_unlabelled():
    values = powers(histories(8), TRUTH)
    for date, edge in zip(range(1, 7), (20, 45, 70, 100, 55, 110), strict=True):
        values[date, :, :edge] = np.nan
    values[:, :5, :5] = np.nan
    model = vb.VBWMM().fit(cube_of(values))
    labels = model.predict(cube_of(values)).values
    assert model.n_classes_ == 3
    assert share_right(labels, TRUTH) > 0.97
    assert np.count_nonzero(labels == 0) == model.pixel_counts_["masked"] == 25
    np.testing.assert_allclose(model.looks_, LOOKS, rtol=0.05)


@pytest.mark.parametrize("dates", ["together", "apart"])
def test_an_empty_date_is_named_and_changes_nothing(dates, tmp_path):
    values = np.insert(FLOOD, 0, np.nan, axis=0)
    with pytest.warns(vb.InputWarning, match=f"on {DATES[0]}: no valid pixels"):
        vb.VBWMM(dates=dates).fit(cube_of(values)).save(tmp_path / "model.json")
    model, expected = vb.load(tmp_path / "model.json"), FLOODED if dates == "apart" else TRUTH
    labels = model.predict(cube_of(values)).values
    assert share_right(labels[1:] if dates == "apart" else labels, expected) > 0.97
    if dates == "together":
        assert np.isnan(model.dated_means_[:, 0, 0, 0]).all()
        values[0] = FLOOD[1, ::-1] * 100
        np.testing.assert_array_equal(model.predict(cube_of(values)), labels)


def test_a_date_that_the_sample_misses_is_learnt_from_the_scene():
    truth = fields((240, 240))
    values = powers(MEANS, truth)
    values[1, 20:] = values[1, :, 50:] = np.nan
    steps = []
    model = vb.VBWMM(sample_size=12_000).fit(cube_of(values), progress=steps.append)
    assert share_right(model.predict(cube_of(values)), truth) > 0.97
    np.testing.assert_allclose(diagonals(model.dated_means_)[:2, 1], MEANS[1, :2], rtol=0.1)


def test_one_date_in_decibels_is_refused_by_name(together):
    values = VALUES.copy()
    values[2] = 10 * np.log10(values[2])
    for dates in ("together", "apart"):
        with pytest.raises(vb.InputError, match=f"on {DATES[2]}.*decibels"):
            vb.VBWMM(dates=dates).fit(cube_of(values))
    with pytest.raises(vb.InputError, match="decibels"):
        together.predict(cube_of(values)).compute()


@pytest.mark.parametrize("dates", ["together", "apart"])
def test_chunks_and_files_do_not_change_the_map(cube, dates, tmp_path):
    write_dates(tmp_path, VALUES)
    expected = vb.VBWMM(dates=dates).fit_predict(cube).values
    others = cube.chunk(time=3, y=37, x=50), vb.open_scene(tmp_path, chunks=41)
    for other in others:
        assert np.mean(vb.VBWMM(dates=dates).fit_predict(other).values == expected) > 0.999


@pytest.mark.parametrize("kept", [[0, 3], [3, 0, 1], [3], 3])
def test_dates_that_a_scene_lacks_add_nothing(cube, together, kept):
    blanked = np.full_like(VALUES, np.nan)
    blanked[kept] = VALUES[kept]
    found = together.predict_proba(cube.isel(time=kept))
    np.testing.assert_allclose(found, together.predict_proba(cube_of(blanked)), atol=1e-3)


def test_dates_match_within_a_day_or_by_order_and_others_are_refused(cube, together):
    expected = together.predict(cube).values
    for dates in (DATES + np.timedelta64(5, "h"), None):
        np.testing.assert_array_equal(together.predict(cube_of(VALUES, dates)), expected)
    with pytest.raises(vb.InputError, match=f"others: {DATES[4]}.*dates='apart'"):
        together.predict(cube_of(VALUES, DATES[1:]))
    with pytest.raises(vb.InputError, match="has 3, which cannot be matched"):
        together.predict(cube_of(VALUES[:3], None))


def test_dates_may_be_texts_or_have_a_time_zone(cube, together):
    part = cube[2:]
    for times in (DATES[2:4].astype(str), part.indexes["time"].tz_localize("UTC")):
        found = together.predict(part.assign_coords(time=times))
        np.testing.assert_array_equal(found, together.predict(part))


def test_a_date_taken_apart_does_not_carry_the_tasks_of_the_others():
    few, many = (as_scene(cube_of(powers(histories(n), TRUTH))).each_date()[1] for n in (2, 20))
    assert len(many.array.dask) == len(few.array.dask)


def test_the_score_is_the_likelihood_of_a_date(cube, together):
    own = together._result.components
    looks, means = own.by_date.looks.T[..., None, None, None], own.by_date.means.swapaxes(0, 1)
    means = means[:, :, None, None]
    joints = gamma.logpdf(VALUES, looks, scale=means / looks).sum(axis=(1, 4))
    expected = logsumexp(joints, 0, (own.counts / own.counts.sum())[:, None, None]).mean() / 4
    assert together.score(cube) == pytest.approx(expected, abs=1e-3)


def test_joined_and_named_classes_keep_their_history(cube, together):
    shares = np.bincount(TRUTH.ravel())[1:] / np.count_nonzero(TRUTH)
    joined = together.relabel({2: "crop", 3: "crop"})
    np.testing.assert_allclose(diagonals(joined.dated_means_[1]), shares @ MEANS[:, 1:], rtol=0.05)
    points = {"name": ["a", "b", "c"], "row": [15, 15, 15], "col": [15, 45, 75]}
    named = together.name_from(cube, points)
    assert list(named.class_table()["name"]) == points["name"]
    np.testing.assert_allclose(named.dated_means_, together.dated_means_)


@pytest.mark.parametrize("key", ["dates", "dated_means", "dated_looks"])
def test_a_model_that_lost_a_date_is_refused(together, tmp_path, key):
    together.save(path := tmp_path / "model.json")
    document = json.loads(path.read_text())
    document["components"][key].pop()
    path.write_text(json.dumps(document))
    with pytest.raises(vb.InputError, match="damaged"):
        vb.load(path)


@pytest.mark.parametrize("dates", ["together", "apart"])
def test_a_checkpoint_resumes_and_knows_its_dates(cube, dates, tmp_path):
    with no_convergence():
        vb.VBWMM(dates=dates, tol=0, max_iter=1).fit(cube, checkpoint=tmp_path)
    steps, model = [], vb.VBWMM(dates=dates, tol=0, max_iter=3)
    with no_convergence():
        resumed = model.fit(cube, checkpoint=tmp_path, progress=steps.append).lower_bounds_
    assert not any(step.stage == "search" for step in steps)
    with no_convergence():
        np.testing.assert_allclose(resumed, model.fit(cube).lower_bounds_, rtol=1e-7)
    with pytest.raises(vb.InputError, match="another scene"):
        model.fit(cube[:3], checkpoint=tmp_path)


def test_a_flood_is_a_change_of_class():
    cube = cube_of(FLOOD)
    model = vb.VBWMM(dates="apart").fit(cube)
    found = model.predict_dataset(cube, probability=True)
    assert found.probability.dims == ("time", "class", "y", "x")
    np.testing.assert_array_equal(found.time, DATES[:3])
    assert model.dates_ is None
    assert share_right(found.labels, FLOODED) > 0.98
    np.testing.assert_allclose(model.looks_, 5, rtol=0.05)


def test_a_model_of_one_date_maps_each_date_and_keeps_it():
    cube = cube_of(FLOOD)
    model = vb.VBWMM().fit(cube[0])
    labels = model.predict(cube)
    assert share_right(labels, FLOODED) > 0.98
    xr.testing.assert_equal(model.predict(cube.isel(time=[1])), labels[1])
    assert model.score(cube) == pytest.approx(np.mean([model.score(date) for date in cube]))


def test_a_multilooked_history_multilooks_a_cube(cube):
    coarse = vb.multilook(cube, 2, 2)
    model = vb.VBWMM().fit(coarse)
    with input_warning(MULTILOOKED):
        np.testing.assert_array_equal(model.predict(cube), model.predict(coarse))


def test_the_comparison_methods_take_dates_apart_only():
    cube = cube_of(FLOOD)
    labels = vb.WishartEM().fit(cube).cut(3).predict(cube)
    assert share_right(labels, FLOODED) > 0.9
    with pytest.raises(vb.InputError, match="cannot take dates together"):
        vb.WishartEM(dates="together").fit(cube)


@pytest.mark.parametrize("function", [vb.compare, vb.estimate_looks])
def test_what_needs_one_date_says_how_to_choose_it(cube, function):
    with pytest.raises(vb.InputError, match=f"takes one date.*time option, such as {DATES[0]}"):
        function(cube)


def test_the_decomposition_of_a_cube_is_that_of_each_date():
    matrices = wishart(np.random.default_rng(0), (2, 30, 40), 6)
    cube = xr.DataArray(matrices, {"time": DATES[:2]}, ("time", *"yxij"))
    xr.testing.assert_allclose(vb.h_a_alpha(cube).isel(time=1), vb.h_a_alpha(cube[1]), atol=1e-3)


def test_the_report_of_a_multilooked_model_shows_the_scene_on_the_grid_of_its_map(cube, tmp_path):
    with input_warning(MULTILOOKED):
        vb.write_report(tmp_path / "report.html", vb.VBWMM().fit(vb.multilook(cube, 2, 3)), cube)
    assert "45 rows × 40 columns" in (tmp_path / "report.html").read_text()
