import warnings

import geopandas
import numpy as np
import pytest
import shapely

import vbwmm_dask as vb
from tests.classifiers.cubes import fields, histories, powers, write_dates
from vbwmm_dask.maps.scene_labels import labels_for

# A thin triangle in rows 10 to 80 and columns 20 to 110.
CORNERS = np.array([500_000, 5_800_000]) + np.array([(20, 10), (110, 50), (80, 80)]) * [10, -10]
AOI = geopandas.GeoDataFrame(geometry=[shapely.Polygon(CORNERS)], crs="EPSG:32631")


def test_only_what_is_masked_inside_the_area_is_warned_of(tmp_path):
    values = powers(histories(2), fields())
    whole = write_dates(tmp_path / "whole", values)[0]
    with warnings.catch_warnings(action="error", category=vb.InputWarning):
        model = vb.VBWMM().fit(whole, aoi=AOI)
        model.predict(whole, aoi=AOI, chunks=40)
    assert model.pixel_counts_["masked"] > model.pixel_counts_["valid"]
    values[:, :, 65:] = np.nan
    with pytest.warns(vb.InputWarning, match="over 40%"):
        vb.VBWMM().fit(write_dates(tmp_path / "part", values)[0], aoi=AOI)


def test_labels_of_the_whole_file_are_cut_to_the_area(tmp_path):
    paths = write_dates(tmp_path, powers(histories(2), fields()))
    labels = np.arange(90 * 120).reshape(90, 120)
    found = labels_for(vb.open_scene(paths, aoi=AOI), labels)
    np.testing.assert_array_equal(found, labels[10:80, 20:110])
