"""Examples as people have them."""

import geopandas
import pytest
import shapely
from affine import Affine

import vbwmm_dask as vb
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.tables.examples import in_pixels, read_examples

UTM = Georef("EPSG:32631", Affine(10, 0, 499_995, 0, -10, 105))
# The pixels (row, column) of 3°E on the equator, and of 0.001° east of that.
EXPECTED = [("water", 10, 0), ("land", 10, 11)]
GEOJSON = '"{{""type"":""Point"",""coordinates"":[{},0]}}"'.format


def placed(path, text=None, georef=UTM, **options):
    if text is not None:
        path.write_text(text)
    examples = read_examples(path, **options)
    points = in_pixels(examples, georef, (60, 120))
    return [(e.name, int(p.y), int(p.x)) for e, p in zip(examples, points, strict=True)]


@pytest.mark.parametrize(
    "text",
    [
        "Class,lon,lat\nwater,3,0\nland,3.001,0\n",
        "name,class,row,col\n,water,10,0\n,land,10,11\n",
        f"system:index,name,.geo\n0,water,{GEOJSON(3)}\n1,land,{GEOJSON(3.001)}\n",
        "geom,name\nSRID=32631;POINT(500000 0),water\nSRID=4326;POINT(3.001 0),land\n",
        'name,row,col,notes\nwater,10,0,"calm\nwet in May, dry in June"\nland,10,11,\n',
        "name,row,col\nwater,10.125,0.375\nland,10.500,11.250\n",
        "name,row,col,date,time\nwater,10,0,2020-05-01,10:00\nland,10,11,2020-05-01,10:00\n",
        "# name,row,col\nwater,10,0\n# A comment\nland,10,11\n",
    ],
)
def test_ordinary_tables(text, tmp_path):
    assert placed(tmp_path / "a.csv", text) == EXPECTED


@pytest.mark.parametrize(
    ("text", "georef", "message"),
    [
        ("WKT,name\nPOINT (3 0),water\nPOINT (3.001 0),land\n", UTM, "in degrees"),
        ("WKT,name\nPOINT (500000 0),water\nPOINT (500110 0),land\n", UTM, "in the scene's"),
        ("X,Y,name\n0.5,-10.5,water\n11.5,-10.5,land\n", Georef(), "as QGIS draws"),
        (
            "name,row,col,lon,lat\nwater,30,40,3,0\nland,30,51,3.001,0\n",
            UTM,
            "Lon and lat are used",
        ),
        ("name,row,col,lon,lat\nwater,10,0,0,3\nland,10,11,0,3.001\n", UTM, "Row and col are used"),
        ("name,row,col\nwater,10,0\n# pond,5,5\nland,10,11\n", UTM, "line 3 starts with #"),
    ],
)
def test_a_guess_is_reported(text, georef, message, tmp_path):
    with pytest.warns(vb.InputWarning, match=message):
        assert placed(tmp_path / "a.csv", text, georef) == EXPECTED


def test_the_name_field_and_a_quoted_hash(tmp_path):
    text = 'Crop,name,row,col\n"# 1",p1,10,0\nrye,p2,10,11\n'
    assert placed(tmp_path / "a.csv", text, name_field="crop") == [("# 1", 10, 0), ("rye", 10, 11)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("class,cover,row,col\na,b,1,1\n", "only class, cover, row, col.*--name-field"),
        ("Sites\nname;east;north\na;1;1\n", "has the columns name, east, north"),
        ("name,WKT\na,POINT (1)\n", "line 2: the geometry is unclear"),
        ('name,row,col,notes\na,1,1,"wet\nb,2,2\nc,3,3,"\n', "Check its quotes"),
        ("name,row,col\na,1.200,15\nb,980,2.300\n", "row is '1.200'|col is '2.300'"),
        ("name,row,col\n" + "".join(f"p{n},1,1\n" for n in range(300)), "300 names"),
    ],
    ids=range(6),
)
def test_a_refusal_names_the_cause(text, message, tmp_path):
    with pytest.raises(vb.InputError, match=message):
        placed(tmp_path / "a.csv", text)


def kml(*titles):
    pin = "<Placemark><name>{}</name><Point><coordinates>{},0</coordinates></Point></Placemark>"
    folders = zip(("water", "land"), titles, (3, 3.001), strict=True)
    body = "".join(f"<Folder><name>{n}</name>{pin.format(*own)}</Folder>" for n, *own in folders)
    return f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{body}</Document></kml>'


def test_placemarks_take_the_names_of_their_folders(tmp_path):
    for titles in [("Untitled Placemark", "Untitled Polygon"), ("Ortsmarke",) * 2]:
        with pytest.warns(vb.InputWarning, match="their folder"):
            assert placed(tmp_path / "a.kml", kml(*titles)) == EXPECTED
    assert placed(tmp_path / "a.kml", kml("p1", "p2"), name_field="folder") == EXPECTED
    with pytest.warns(vb.InputWarning, match="--name-field folder"):
        found = placed(tmp_path / "a.kml", kml("lake", "rye"))
    assert [name for name, *_ in found] == ["lake", "rye"]


def test_a_shapefile_that_lost_its_encoding(tmp_path):
    points = geopandas.GeoDataFrame({"name": ["forêt", "水"]}, geometry=[shapely.Point(3, 0)] * 2)
    points.set_crs(4326).to_file(tmp_path / "a.shp")
    (tmp_path / "a.cpg").unlink()
    assert [name for name, *_ in placed(tmp_path / "a.shp")] == ["forêt", "水"]
