import dask.array as da
import numpy as np
import pytest
import xarray as xr

import vbwmm_dask as vb
from tests.expected import MULTILOOKED, input_warning
from vbwmm_dask.io.tables.label_map import LabelMap
from vbwmm_dask.maps.suggestions import suggested


def test_the_first_points_lie_well_inside_each_cover(model, stripes):
    points = model.suggest_points(stripes, 8)
    assert list(points) == ["name", "row", "col", "lon", "lat"]
    assert set(points.name) == {""}
    assert sorted(points.col[:4] // 30) == [0, 1, 2, 3]
    assert (points.col[:4] % 30).between(8, 21).all()
    assert not points.duplicated(["row", "col"]).any()
    points.loc[:3, "name"] = [f"stripe {col // 30}" for col in points.col[:4]]
    assert list(model.name_from(stripes, points).classes_) == [f"stripe {n}" for n in range(4)]


def test_points_keep_to_the_mask_on_the_grid_of_the_given_scene(stripes):
    model, where = vb.VBWMM(n_classes=4).fit(vb.multilook(stripes, 2, 3)), np.zeros((60, 120), bool)
    where[41:, 70:] = True
    with input_warning(MULTILOOKED):
        points = model.suggest_points(stripes, 3, where=where)
    assert where[points.row, points.col].all()
    assert set(points.col // 30) == {2, 3}


def test_a_rare_distinct_cover_comes_before_the_kin_of_a_wide_one():
    labels = np.repeat([1, 2, 3, 4], 50)[None].repeat(200, 0)
    labels[90:110, 15:35] = 5
    alike = np.pad(np.full((4, 4), 0.95), (0, 1))
    np.fill_diagonal(alike, 1)
    found = suggested(LabelMap.of(labels), alike, 3, labels > 0)
    assert 5 in labels[found.row, found.col]


def test_a_large_scene_is_sampled_all_over():
    read = []

    def block(block_id):
        read.append(block_id)
        return np.ones((64, 64), np.uint8)

    data = da.map_blocks(block, chunks=((64,) * 40,) * 2, meta=np.empty((0, 0), np.uint8))
    found = suggested(LabelMap.of(data), np.eye(1), 12, np.broadcast_to(True, data.shape))
    assert len(read) < 1600 / 10
    assert (
        len({(row // 1280, col // 1280) for row, col in zip(found.row, found.col, strict=True)})
        == 4
    )


def test_a_flood_is_asked_about_on_its_date(model, stripes):
    dry = stripes.copy(data=np.tile(stripes.values[:, 90:], (1, 4, 1, 1)))
    days = np.array(["2020-01-01", "2020-01-13"], "M8[ns]")
    cube = xr.concat([dry, stripes], "time").assign_coords(time=days)
    points = model.suggest_points(cube, 4)
    wet = points[points.date == "2020-01-13"]
    assert {0, 1, 2} <= set(wet.col // 30)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "number of points is 0"),
        ({"where": np.ones((3, 3), bool)}, "60×120 pixels"),
        ({"where": np.zeros((60, 120), bool)}, "no valid pixel"),
    ],
)
def test_a_useless_request_is_refused(model, stripes, options, message):
    with pytest.raises(vb.InputError, match=message):
        model.suggest_points(stripes, **options)
