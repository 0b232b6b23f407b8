"""Which image a date means, and dates that lack a channel."""

import numpy as np
import pytest
import xarray as xr

import vbwmm_dask as vb
from tests.io.deliveries import SERIES, TIMES, TRUTH, dataset, stamp, tiff
from vbwmm_dask.core.dates import read_dates
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.core.metadata import Metadata
from vbwmm_dask.io.tables.examples import read_examples
from vbwmm_dask.io.tables.label_map import LabelMap
from vbwmm_dask.maps.votes import collect_votes
from vbwmm_dask.validation.dates import check_directions, positions_among

EVENINGS = ("2019-09-16T18:10:00", "2019-09-17T18:02:00", "2019-09-29T18:02:00")
DAYS = tuple(time[:10] for time in EVENINGS)


def by_prediction(date, times):
    return positions_among(times, Metadata(Layout("intensity", 1), dates=(date,)))[0]


def by_example(date, times):
    labels = np.arange(1, len(times) + 1).reshape(-1, 1, 1)
    labels = xr.DataArray(labels, {"time": np.array(times, "M8[ns]")}, ("time", "y", "x"))
    table = {"name": ["a", "b"], "row": [0, 0], "col": [0, 0], "date": [date, None]}
    return collect_votes(LabelMap.of(labels), len(times), read_examples(table)).under[0].argmax()


def by_option(date, times):
    found = vb.open_scene(dataset(times=times), time=date).time.values
    return list(np.array(times, "M8[ns]")).index(found)


@pytest.mark.parametrize("match", [by_prediction, by_example, by_option])
@pytest.mark.parametrize("times", [EVENINGS, DAYS])
def test_one_rule_matches_dates(match, times):
    for date in ("2019-09-17", "2019-09-17T18:02:00", "2019-09-17T17:30:00"):
        assert match(date, times) == 1
    assert match("2019-09-16T23:00:00", times) == 0
    for date in ("2019-09-23", "2019-09-23T18:02:00", "2018-09-17"):
        with pytest.raises(vb.InputError, match="2019-09"):
            match(date, times)


def test_a_day_with_two_passes_is_not_one_date_of_a_model():
    known = ("2019-09-17T06:00:00", "2019-09-17T18:00:00")
    assert by_prediction("2019-09-17T17:00:00", known) == 1
    with pytest.raises(vb.InputError, match="one image for each"):
        by_prediction("2019-09-17", known)


@pytest.mark.parametrize(
    "text",
    [
        *("17/09/2019", "17.09.2019", "17.9.19", "9/17/2019", "17-09-2019", "2019/09/17"),
        *("17-Sep-19", "17 September 2019", "Sep 17, 2019", "20190917", "17/09/2019 00:00"),
        "2019-09-17T00:00:00+02:00",
    ],
)
def test_dates_as_spreadsheets_write_them(text):
    assert read_dates([text]) == [np.datetime64("2019-09-17")]


def test_day_and_month_are_never_guessed():
    assert read_dates(["05/09/2019", "17/17/2019", "2019", "May", "43725"]) == [None] * 5
    assert read_dates(["05/09/2019", "17/09/2019"])[0] == np.datetime64("2019-09-05")
    assert read_dates(["05/09/2019 6:02 PM", "9/17/2019"])[0] == np.datetime64("2019-05-09T18:02")


def test_both_directions_under_one_legend_are_reported():
    cube = vb.open_scene(dataset(times=EVENINGS))
    check_directions([cube])
    with pytest.warns(vb.InputWarning, match="are of ascending and descending"):
        check_directions([cube.assign_coords(orbit_state=("time", ["ascending", "A", "D"]))])
    with pytest.warns(vb.InputWarning, match="by their hours"):
        vb.VBWMM(dates="apart", n_classes=2).fit(dataset(times=[*EVENINGS[:2], "2019-09-22T06:10"]))


@pytest.mark.parametrize(("dates", "fill"), [("together", 0), ("together", np.nan), ("apart", 1)])
def test_a_date_without_vh_is_named_and_never_mapped(dates, fill, tmp_path):
    values, times = SERIES.copy(), TIMES.astype("M8[D]")
    values[1, 1] = fill
    for time, image in zip(times, values, strict=True):
        tiff(tmp_path / f"{stamp(time)}.tif", image)
    said = f"on {times[1]} is left out: it has no VH.*--bands VV"
    with pytest.warns(vb.InputWarning, match=said):
        model = vb.VBWMM(dates=dates, n_classes=3).fit(tmp_path)
    rest = model.predict(dataset(SERIES[::2], times[::2])).values
    if dates == "together":
        assert np.isnan(model.dated_means_[:, 1, 0, 0]).all()
        assert np.mean(rest == TRUTH + 1) > 0.97
        return
    for source in (tmp_path, dataset(values, times).chunk(time=1)):
        with pytest.warns(vb.InputWarning, match=said):
            np.testing.assert_array_equal(model.predict(source), np.insert(rest, 1, 0, axis=0))
    for use in (model.predict, vb.VBWMM().fit):
        with pytest.raises(vb.InputError, match=r"it has no VH.*--bands VV"):
            use(tmp_path, time=str(times[1]))
