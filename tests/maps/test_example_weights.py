"""A polygon counts as one point for every ten pixels of its width, and as one at least."""

import geopandas
import numpy as np
import pytest
import shapely

import vbwmm_dask as vb
from tests.classifiers.cubes import powers, write_dates

# Three fields of 60 × 60 pixels. The examples dispute the middle one.
TRUTH = np.tile(np.arange(180) // 60, (60, 1))
MEANS = np.array([[[0.004, 0.001], [0.04, 0.01], [0.4, 0.1]]])


@pytest.fixture(scope="module")
def fields(tmp_path_factory):
    (path,) = write_dates(tmp_path_factory.mktemp("fields"), powers(MEANS, TRUTH, looks=20))
    scene = vb.open_scene(path)
    return scene, vb.VBWMM().fit(scene)


@pytest.mark.parametrize(
    ("widths", "n_points", "winner"),
    [([40], 3, "water"), ([40], 5, "land"), ([2, 2], 1, "water"), ([2], 2, "land")],
)
def test_polygons_against_stray_points(fields, widths, n_points, winner):
    scene, model = fields

    def point(row, col):
        return shapely.Point(scene.x[col], scene.y[row])

    # Pixels are 10 m wide.
    water = [point(30, 30), *(point(30, 90).buffer(5 * w, cap_style="square") for w in widths)]
    land = [point(30, 150), *(point(20 + 5 * n, 80) for n in range(n_points))]
    names = ["water"] * len(water) + ["land"] * len(land)
    examples = geopandas.GeoDataFrame({"name": names}, geometry=water + land, crs=32631)
    with pytest.warns(vb.InputWarning, match=f"examples contradict .* is mapped as {winner}"):
        named = model.name_from(scene, examples)
    found = named.class_table()["name"][named.predict(scene).values[30, 30::60]]
    assert found.tolist() == ["water", winner, "land"]
