"""Areas of interest and examples take the same geometry in the same way."""

import json
import os
import shutil

import geopandas
import numpy as np
import pytest
import shapely
from affine import Affine

import vbwmm_dask as vb
from vbwmm_dask.geo.aoi import Area
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.readers.crs import tidy_crs
from vbwmm_dask.io.tables.aoi_file import read_area
from vbwmm_dask.io.tables.examples import in_pixels, read_points

GRID, SHAPE = Georef(32631, Affine(10, 0, 500_000, 0, -10, 5_000_000)), (100, 100)
FIELD = shapely.box(500_100, 4_999_300, 500_400, 4_999_800)
IN_PIXELS = shapely.box(10, 20, 40, 70)
UNDEFINED = (
    'GEOGCS["Undefined geographic SRS",DATUM["unknown",SPHEROID["unknown",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433]]'
)


def as_area(source):
    outline = read_area(source).within(GRID, SHAPE, slice(0, 100), slice(0, 100), "The scene")[2]
    return shapely.from_wkb(outline.wkb)


def as_example(source):
    return in_pixels(read_points(source), GRID, SHAPE)[0]


either_way = pytest.mark.parametrize("placed", [as_area, as_example])


def field(geometry=FIELD, crs=32631):
    return geopandas.GeoDataFrame({"name": ["forêt"]}, geometry=[geometry], crs=crs)


def assert_is_the_field(found):
    assert found.symmetric_difference(IN_PIXELS).area < 0.1


@either_way
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_every_form_gives_the_same_place(placed, tmp_path):
    halves = [shapely.box(x, 4_999_300, x + 200, 4_999_800) for x in (500_100, 500_200)]
    sources = [field(), field(shapely.force_3d(FIELD)), field(shapely.MultiPolygon(halves))]
    sources.append(field().to_crs(4326).__geo_interface__)
    for suffix, crs in {"gpkg": 3035, "shp": 3857, "fgb": 4258, "geojson": 4326}.items():
        sources.append(tmp_path / f"a.{suffix}")
        sources[2].to_crs(crs).to_file(sources[-1])
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        sources.append(tmp_path / f"{encoding}.json")
        sources[-1].write_text(json.dumps(sources[3], ensure_ascii=False), encoding)
    for source in sources:
        assert_is_the_field(placed(source))
        assert read_points(source)[0].name == "forêt"


@either_way
@pytest.mark.parametrize("crs", [None, UNDEFINED, 'LOCAL_CS["site",UNIT["metre",1]]'], ids=range(3))
@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_without_a_usable_crs_the_scenes_is_taken(placed, crs, tmp_path):
    field(crs=crs).to_file(tmp_path / "a.gpkg")
    with pytest.warns(vb.InputWarning, match=r"a\.gpkg.*taken to be in the scene's"):
        assert_is_the_field(placed(tmp_path / "a.gpkg"))


@either_way
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e300])
def test_an_impossible_coordinate_is_refused(placed, value, tmp_path):
    content = field().to_crs(4326).__geo_interface__
    ring = np.array(content["features"][0]["geometry"]["coordinates"])
    ring[0, 2, int(value > 0)] = value
    content["features"][0]["geometry"]["coordinates"] = ring.tolist()
    (tmp_path / "a.geojson").write_text(json.dumps(content))
    with pytest.raises(vb.InputError, match=r"a\.geojson.* has the coordinate"):
        placed(tmp_path / "a.geojson")


@either_way
def test_a_far_vertex_does_not_multiply_the_others(placed):
    spike = shapely.Polygon([(500_100, 4_999_300), (500_400, 4_999_300), (500_400, 1e10)])
    assert shapely.get_num_coordinates(placed(field(spike))) < 5000


@either_way
def test_the_crs_of_another_planet_is_refused(placed):
    with pytest.raises(vb.InputError, match="does not convert"):
        placed(field(shapely.box(3, 45, 4, 46), "IAU_2015:49900"))


def test_a_line_of_no_length_is_a_point():
    assert (
        as_example(field(shapely.LineString([(500_105, 4_999_795)] * 2))).wkt == "POINT (10.5 20.5)"
    )


def test_a_row_or_the_array_of_a_geodataframe_is_an_area():
    assert_is_the_field(as_area(field().geometry.values))
    assert_is_the_field(as_area(field().to_crs(4326).iloc[0]))


@either_way
def test_a_picture_in_a_kml_is_no_feature(placed, tmp_path):
    field().to_crs(4326).to_file(path := tmp_path / "a.kml", driver="KML")
    box = "<north>46</north><south>45</south><east>4</east><west>2</west>"
    overlay = f"<GroundOverlay><name>Pauli</name><LatLonBox>{box}</LatLonBox></GroundOverlay>"
    path.write_text(path.read_text().replace("<Placemark", f"{overlay}<Placemark"))
    assert_is_the_field(placed(path))


@either_way
def test_a_shapefile_in_a_zips_folder_is_read_unless_it_is_cut(placed, tmp_path):
    (folder := tmp_path / "area").mkdir()
    field().to_file(folder / "a.shp")
    assert_is_the_field(placed(shutil.make_archive(folder, "zip", tmp_path, "area")))
    os.truncate(folder / "a.shp", 150)
    with pytest.raises(vb.InputError, match=r"area\.zip.*cut short"):
        placed(shutil.make_archive(folder, "zip", folder))


@either_way
@pytest.mark.parametrize("suffix", ["geojsonl", "geojsons"])
def test_a_cut_geojson_sequence_is_refused(placed, suffix, tmp_path):
    field().iloc[[0, 0, 0]].to_file(path := tmp_path / f"a.{suffix}", driver="GeoJSONSeq")
    assert placed(path).symmetric_difference(IN_PIXELS).area < 0.2
    (marked := path.with_stem("marked")).write_bytes(b"\xef\xbb\xbf" + path.read_bytes())
    assert [example.name for example in read_points(marked)] == ["forêt"] * 3
    os.truncate(path, path.stat().st_size - 50)
    with pytest.raises(vb.InputError, match="cut short"):
        placed(path)


def test_a_box_that_was_reprojected_across_the_antimeridian_keeps_its_place():
    grid = Georef(32660, Affine(1000, 0, 815_000, 0, -1000, 1_000_000))
    box = field(shapely.box(820_500, 975_500, 839_500, 984_500), 32660).to_crs(4326)
    with pytest.warns(vb.InputWarning, match="taken across the antimeridian"):
        area, examples = read_area(box), read_points(box)
    window = area.within(grid, SHAPE, slice(0, 100), slice(0, 100), "The scene")[:2]
    assert window == (slice(15, 25), slice(5, 25))
    assert in_pixels(examples, grid, SHAPE)[0].area == pytest.approx(19 * 9, 0.01)
    with pytest.warns(vb.InputWarning, match="taken the long way round"):
        assert read_area(shapely.box(-170, 0, 170, 1)).polygons.area == 340


@pytest.mark.parametrize(
    ("west", "bbox", "cols"),
    [
        (179.5, (179.805, 8, -179.805, 9), slice(30, 70)),
        (179.5, (-180, -80, 180, 80), slice(0, 100)),
        (179, (179.805, 8, -179.805, 9), slice(80, 100)),
        (179, (-180, -80, 180, 80), slice(0, 100)),
        (-180.5, (179.805, 8, -179.805, 9), slice(30, 70)),
    ],
)
def test_a_mercator_grid_runs_on_past_the_antimeridian(west, bbox, cols):
    degree = 6378137 * np.pi / 180
    grid = Georef(3857, Affine(degree / 100, 0, west * degree, 0, -1000, 1e6))
    assert Area.of_bbox(bbox).within(grid, SHAPE, slice(0, 100), slice(0, 100), "")[1] == cols


def test_a_rotated_pole_is_not_taken_for_wgs_84():
    crs = Georef("+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +datum=WGS84").crs
    assert tidy_crs(crs).to_dict()["o_lat_p"] == 40
