"""Stratified samples, and the accuracy and areas that they give."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from affine import Affine
from rasterio.crs import CRS
from scipy.stats import chisquare

import vbwmm_dask as vb
from vbwmm_dask.cli.main import run
from vbwmm_dask.geo.georef import ControlPoint, Georef
from vbwmm_dask.io.tables.flags import Flags
from vbwmm_dask.io.tables.points import write_points
from vbwmm_dask.maps.estimates import Estimates
from vbwmm_dask.maps.sampling import allocate

UTM = Georef(CRS.from_epsg(32631), Affine(30, 0, 45e4, 0, -30, 5e6))
NAMES = ("water", "forest", "town")
TRUTH = np.repeat(np.arange(1, 4, dtype="u1"), [300, 5400, 300]).reshape(60, 100)
MAPPED = np.where(np.random.default_rng(0).random(TRUTH.shape) < 0.1, TRUTH % 3 + 1, TRUTH)


def named(labels, names=NAMES, georef=UTM):
    flags = Flags(tuple(range(1, len(names) + 1)), dict(enumerate(names, 1)))
    dims = ("time", "y", "x")[-labels.ndim :]
    return georef.attach(xr.DataArray(labels, dims=dims, attrs=flags.to_attrs()))


def answered(points, truth=TRUTH):
    return points.assign(name=np.array(NAMES)[truth[points.row, points.col] - 1])


def test_the_worked_example_of_olofsson_and_others():
    """Their Table 8, and the results of their section 5."""
    sizes = [200_000, 150_000, 3_200_000, 6_450_000]
    counts = np.array([[66, 0, 5, 4], [0, 55, 8, 12], [1, 0, 153, 11], [2, 1, 9, 313]])
    names = ["deforestation", "gain", "forest", "other"]
    labels = np.repeat(np.arange(1, 5, dtype="u1"), sizes).reshape(2500, 4000)
    starts = np.cumsum([0, *sizes[:-1]])
    places = np.concatenate([s + np.arange(n) for s, n in zip(starts, counts.sum(1), strict=True)])
    rows, cols = np.divmod(places, 4000)
    points = {"name": np.repeat(names * 4, counts.ravel()), "row": rows, "col": cols}
    scores = vb.evaluate(named(labels, names), points)
    found = scores.estimates
    assert list(found.hectares.round()) == [21_158, 11_686, 285_770, 581_386]
    assert list(found.hectares_margin.round()) == [6_158, 3_756, 15_510, 16_282]
    assert list(found.users_accuracy.round(2)) == [0.88, 0.73, 0.93, 0.96]
    assert list(found.users_margin.round(2)) == [0.07, 0.10, 0.04, 0.02]
    assert list(found.producers_accuracy.round(2)) == [0.75, 0.85, 0.93, 0.96]
    assert list(found.producers_margin.round(2)[[0, 2]]) == [0.21, 0.03]
    assert (round(scores.accuracy, 2), round(scores.accuracy_margin, 2)) == (0.95, 0.02)
    np.testing.assert_array_equal(scores.confusion, counts.T)
    assert list(scores.area_shares[0].round(4)) == [0.0176, 0, 0.0019, 0.004]


def coverage(chances, sizes, n_points):
    """How often 2,000 samples' intervals hold each class's area, and each producer's accuracy."""
    random, sizes, chances = np.random.default_rng(0), np.array(sizes), np.array(chances)
    mapped, hits = np.repeat(np.arange(len(sizes)), allocate(sizes, n_points, None)), []
    areas = sizes @ chances
    expected = np.array([areas, sizes * chances.diagonal() / areas])
    for _ in range(2000):
        true = (random.random((n_points, 1)) > chances.cumsum(axis=1)[mapped]).sum(axis=1)
        found = Estimates.of(mapped, true, np.ones(n_points), sizes.astype(float), sizes)
        values, margins = np.stack([found.true_areas(), found.producers_accuracy()], axis=1)
        hits.append(np.abs(values - expected) <= margins)
    return np.mean(hits, axis=0)


def test_intervals_hold_the_truth_about_as_often_as_they_claim():
    chances = [[0.8, 0.15, 0.05], [0.08, 0.85, 0.07], [0.1, 0.15, 0.75]]
    found = coverage(chances, [10**6, 6 * 10**6, 3 * 10**6], 300)
    assert ((found > 0.925) & (found < 0.965)).all()


def test_but_not_for_a_rare_class_whose_omissions_the_sample_mostly_misses():
    """docs/validation.md gives these figures."""
    chances, sizes = [[0.9, 0.1], [0.005, 0.995]], [10**5, 99 * 10**5]
    assert [round(coverage(chances, sizes, n)[0, 0], 2) for n in (300, 1500)] == [0.66, 0.91]


def test_a_sample_has_its_floor_hides_the_answer_and_ignores_the_chunks():
    points = vb.sample_points(named(TRUTH), 120)
    assert list(points) == ["name", "row", "col", "lon", "lat"]
    labels = TRUTH[points.row, points.col]
    assert list(np.bincount(labels)) == [0, 20, 80, 20]
    assert set(points.name) == {""}
    assert np.count_nonzero(np.diff(labels)) > 40
    assert points.equals(vb.sample_points(named(TRUTH).chunk(y=7, x=33), 120))
    assert not points.equals(vb.sample_points(named(TRUTH), 120, random_state=1))


def test_every_pixel_of_a_class_is_as_likely():
    labels, counts = np.array([[0, 1, 1, 2]] * 10, "u1"), np.zeros((10, 4))
    for seed in range(100):
        points = vb.sample_points(labels, 9, random_state=seed)
        counts[points.row, points.col] += 1
    assert counts.sum(axis=0)[0] == 0
    assert counts.sum() == 900
    assert min(chisquare(counts[:, 1:3].ravel())[1], chisquare(counts[:, 3])[1]) > 0.05


def test_a_census_gives_the_true_areas_also_where_pixels_differ_in_size():
    degrees = Georef(CRS.from_epsg(4326), Affine(1, 0, 0, 0, -5, 80))
    mapped, truth = MAPPED[::5, ::10], TRUTH[2::5, ::10]
    points = answered(vb.sample_points(named(mapped, georef=degrees), 500), truth)
    found = vb.evaluate(named(mapped, georef=degrees), points).estimates
    np.testing.assert_allclose(found.hectares, vb.areas(named(truth, georef=degrees)).hectares)
    assert not found.hectares_margin.any()


BENT = [
    ControlPoint(row, col, 3 + col / 1e3 + (row / 200) ** 2, 45 - row / 1e3, 0)
    for row in (0, 20, 40, 60)
    for col in (0, 33, 66, 100)
]


@pytest.mark.parametrize(
    "georef", [UTM, Georef(CRS.from_epsg(4326), gcps=BENT)], ids=["utm", "gcps"]
)
@pytest.mark.parametrize("suffix", ["csv", "gpkg", "geojson"])
def test_points_come_back_from_a_file_to_their_pixels(tmp_path, suffix, georef):
    labels = named(MAPPED, georef=georef)
    points = answered(vb.sample_points(labels), MAPPED)
    write_points(points, tmp_path / f"points.{suffix}", georef)
    scores = vb.evaluate(labels, tmp_path / f"points.{suffix}")
    assert (scores.accuracy, scores.n_pixels) == (pytest.approx(1), 300)


def test_the_commands_sample_and_evaluate_each_date(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    dates = np.array(["2024-05-01T18:10:02", "2024-05-13T18:10:03"], "M8[ns]")
    vb.write_map(named(np.stack([TRUTH, MAPPED])).assign_coords(time=dates), "map.tif")
    assert run(["sample", "map.tif", "-o", "points.csv", "-n", "200"]) == 0
    assert run(["sample", "map.tif", "-o", "points.csv"]) == 1
    answered(pd.read_csv("points.csv")).to_csv("points.csv", index=False)
    capsys.readouterr()
    assert run(["evaluate", "map.tif", "points.csv", "--json"]) == 0
    found = pd.DataFrame(json.loads(capsys.readouterr().out)["estimates"])
    assert list(found.time) == [str(date)[:19] for date in dates.repeat(3)]
    np.testing.assert_allclose(found.hectares[:3], [27, 486, 27])
    assert (abs(found.hectares[3:] - [27, 486, 27]) < found.hectares_margin[3:]).all()
    assert run(["evaluate", "map.tif", "points.csv"]) == 0
    assert "486 ± 0" in capsys.readouterr().out


def test_the_sample_command_fetches_a_remote_map_once(tmp_path, monkeypatch):
    vb.write_map(named(TRUTH), tmp_path / "map.tif")
    fetched = []
    monkeypatch.setattr(
        "vbwmm_dask.io.tables.label_files.local_path",
        lambda url: fetched.append(url) or tmp_path / "map.tif",
    )
    assert run(["sample", "memory://map.tif", "-o", str(tmp_path / "points.csv")]) == 0
    assert fetched == ["memory://map.tif"]


def test_one_image_is_scored_against_each_date_of_the_other():
    dates = np.stack([TRUTH, MAPPED])
    expected = (dates == TRUTH).mean()
    assert vb.evaluate(named(dates).chunk(y=25), named(TRUTH).chunk(x=30)).accuracy == expected
    assert vb.evaluate(named(TRUTH), named(dates)).accuracy == expected


def test_a_point_that_fits_two_passes_of_a_day_is_refused():
    labels = named(np.stack([TRUTH, MAPPED])).assign_coords(
        time=np.array(["2024-05-01"] * 2, "M8[ns]")
    )
    with pytest.raises(vb.InputError, match="fits 2 dates"):
        vb.evaluate(labels, answered(vb.sample_points(labels, 30)))


def changed(points, **columns):
    """With these values in the first row."""
    return points.assign(**{key: [value, *points[key][1:]] for key, value in columns.items()})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda points: changed(points, name=""), "1 of 60 points have no name"),
        (lambda points: changed(points, name="wetland"), "no class wetland"),
        (lambda points: changed(points, row=60), "off the map"),
        (lambda points: points.assign(lon=points.lon + 0.01), "lie elsewhere"),
        (lambda points: points[points.name != "town"], "Under two points .* town"),
    ],
)
def test_what_weakens_the_estimates_is_said(change, message):
    points = change(answered(vb.sample_points(named(TRUTH), 60)))
    with pytest.warns(vb.InputWarning, match=message):
        scores = vb.evaluate(named(TRUTH), points)
    assert scores.estimates.hectares.isna().all() == ("town" in message)


def test_points_take_the_labels_of_a_map_without_names():
    points = vb.sample_points(MAPPED, 60)
    with pytest.raises(vb.InputError, match="Name the map first"):
        vb.evaluate(MAPPED, answered(points))
    found = vb.evaluate(
        MAPPED, points.assign(name=[f"{n}.0" for n in MAPPED[points.row, points.col]])
    ).estimates
    np.testing.assert_allclose(found.share, np.bincount(MAPPED.ravel())[1:] / MAPPED.size)
    assert found.hectares.isna().all()


def test_maps_with_names_are_scored_by_them():
    assert vb.evaluate(named(TRUTH, ("Forest", "water", "town")), named(TRUTH)).accuracy == 0.05
    assert vb.evaluate(named(4 - TRUTH, NAMES[::-1]), named(TRUTH)).matching == {1: 3, 2: 2, 3: 1}
    with pytest.warns(vb.InputWarning, match="only one of the two maps has forest; town"):
        assert vb.evaluate(named(TRUTH, ["water"]), named(TRUTH)).accuracy == 1
    with pytest.warns(vb.InputWarning, match="share no name"):
        assert vb.evaluate(named(TRUTH, "abc"), named(TRUTH)).accuracy == 1


def test_a_truth_of_another_place_is_refused():
    assert vb.evaluate(named(TRUTH)[9:, 5:], named(TRUTH), subset="9:60,5:100").accuracy == 1
    for truth in (named(TRUTH, georef=UTM.window(0, 3)), named(TRUTH)[::-1]):
        with pytest.raises(vb.InputError, match="one place"):
            vb.evaluate(named(TRUTH), truth)


def test_a_label_does_not_stand_for_a_named_class():
    labels = named(TRUTH, ["1", "2", "4"])
    points = vb.sample_points(labels, 30)
    with pytest.warns(vb.InputWarning, match="no class 3"):
        scores = vb.evaluate(labels, points.assign(name=TRUTH[points.row, points.col]))
    assert scores.accuracy == pytest.approx(0.95)


def test_dates_of_points_and_of_a_truth_are_matched_to_the_maps():
    dates = np.array(["2024-05-01", "2024-05-13"], "M8[ns]")
    series = named(np.stack([4 - TRUTH, TRUTH])).assign_coords(time=dates)
    assert vb.evaluate(series, series[::-1]).accuracy == 1
    with pytest.warns(vb.InputWarning, match="different dates"):
        vb.evaluate(series, series.assign_coords(time=dates + np.timedelta64(365, "D")))
    points = vb.sample_points(series, 30)
    points = pd.concat([answered(points[:30], 4 - TRUTH), answered(points[30:])])
    with pytest.warns(vb.InputWarning, match="30 points are of other dates"):
        assert vb.evaluate(series[1], points).accuracy == pytest.approx(1)


@pytest.mark.parametrize("pair", [("lon", "lat"), ("x", "y")])
def test_coordinates_outlast_a_crop_of_one_pixel(pair):
    labels = named(MAPPED)
    points = answered(vb.sample_points(labels[1:-1, 1:-1], 60), MAPPED[1:, 1:])
    points["x"], points["y"] = labels.x[points.col.values + 1], labels.y[points.row.values + 1]
    with pytest.warns(vb.InputWarning, match="lie elsewhere"):
        scores = vb.evaluate(labels, points[["name", "row", "col", *pair]])
    assert scores.accuracy == pytest.approx(1)
