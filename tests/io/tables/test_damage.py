"""Damaged areas, examples, legends, maps and models, with the faults of `tests.io.test_damage`."""

import random
import warnings
from pathlib import Path

import geopandas
import numpy as np
import pytest
import shapely
import xarray as xr
from PIL import Image
from scipy.io import savemat

import vbwmm_dask as vb
from tests.io.test_damage import TRIALS, altered, truncated, zeroed
from tests.io.writers.samples import ATTRS, UTM
from vbwmm_dask.io.tables.aoi_file import read_area
from vbwmm_dask.io.tables.examples import in_pixels, read_examples
from vbwmm_dask.io.tables.label_map import LabelMap
from vbwmm_dask.io.tables.legend_file import read_legend

LABELS = np.random.default_rng(0).integers(0, 4, (30, 40), np.uint8)
CORNERS = np.add((500_010, 5_799_500), np.outer(np.arange(6), (60, 70)))
FIELDS = geopandas.GeoDataFrame(
    {"name": ["water", "forêt"] * 3}, geometry=shapely.box(*CORNERS.T, *CORNERS.T + 40), crs=32631
)
MODEL = Path(__file__).parents[2] / "fixtures/format-1/svvbwmm.json"


def area(path):
    whole = slice(0, 30), slice(0, 40)
    return read_area(path).within(UTM, LABELS.shape, *whole, "The scene")


def examples(path):
    found = read_examples(path)
    return [e.name for e in found], list(in_pixels(found, UTM, LABELS.shape))


def labels(path):
    # A damaged size may be vast, and yet possible.
    numbers = LabelMap.of(path).class_numbers(np.int64)
    return numbers[..., :64, :64].compute(scheduler="sync").tolist()


def model(path):
    return vb.load(path).class_table().to_csv()


def vector(path):
    FIELDS.to_crs(4326).to_file(path, driver="KML" if path.suffix == ".kml" else None)


def own_map(path):
    vb.write_map(UTM.attach(xr.DataArray(LABELS, dims=("y", "x"), attrs=ATTRS)), path)


def text(content):
    return lambda path: path.write_text(content, "utf-8")


CASES = [
    *(
        (f"a.{s}", vector, read)
        for s in ("gpkg", "shp", "geojson", "kml", "fgb")
        for read in (area, examples)
    ),
    ("a.csv", text(FIELDS.to_crs(4326).to_csv().replace("POLYGON", "SRID=4326;POLYGON")), examples),
    (
        "a.csv",
        text("name,row,col,lon,lat\nsea,1,2,3.00037,52.35002\nrye,9,5,3.00081,52.34858\n"),
        examples,
    ),
    ("a.csv", text("label,name,colour,level\n1,water,#1f4e9c,2\n2,forêt,green,2\n"), read_legend),
    *((f"a.{suffix}", own_map, labels) for suffix in ("tif", "nc", "zarr")),
    ("a.png", Image.fromarray(LABELS).save, labels),
    ("a.npy", lambda path: np.save(path, LABELS), labels),
    ("a.npz", lambda path: np.savez(path, LABELS), labels),
    ("a.mat", lambda path: savemat(path, {"truth": LABELS}), labels),
    ("a.json", lambda path: path.write_bytes(MODEL.read_bytes()), model),
]


def outcome(read, path):
    """The result or the refusal, and whether there was a warning."""
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            found = read(path)
        except vb.InputError as error:
            found = error
    return found, any(own.category is vb.InputWarning for own in said)


@pytest.mark.parametrize(
    ("name", "write", "read"), CASES, ids=[f"{n}-{r.__name__}" for n, _, r in CASES]
)
def test_damage_is_named_or_cannot_be_told(name, write, read, tmp_path):
    write(path := tmp_path / name)
    truth, rng = read(path), random.Random(f"{name} {read.__name__}")
    files = sorted(file for file in tmp_path.rglob("*") if file.is_file())
    for damage in (truncated, zeroed, altered) * TRIALS:
        content = (file := rng.choice(files)).read_bytes()
        file.write_bytes(damage(content, rng))
        found, has_warned = outcome(read, path)
        if isinstance(found, vb.InputError):
            assert str(path) in str(found)
            assert "\n" not in str(found)
        elif damage is truncated and file.suffix not in (".csv", ".cpg", ".prj"):
            # Only plain text does not show where it should end.
            assert found == truth or has_warned
        file.write_bytes(content)


@pytest.mark.parametrize("suffix", ["shp", "fgb"])
@pytest.mark.parametrize("read", [area, examples])
def test_a_file_that_is_cut_between_features_is_refused(suffix, read, tmp_path):
    FIELDS[:5].to_file(path := tmp_path / f"a.{suffix}", SPATIAL_INDEX="NO")
    size = path.stat().st_size
    FIELDS.to_file(path, SPATIAL_INDEX="NO")
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(vb.InputError, match=rf"a\.{suffix}.*: it is cut short"):
        read(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"name,row,col\na,1,1\nb,{'9' * 400},1\n", "line 3: row is '999"),
        ("name,wkt\na,POINT(3 52)\nb,POINT(3 1e3080)\n", "line 3 has the coordinate inf"),
        ("name,wkt\na,SRID=99999;POINT(3 52)\nb,SRID=99999;POINT(3 1)", "line 2: its CRS"),
    ],
    ids=range(3),
)
def test_impossible_numbers_in_a_table_are_named(content, message, tmp_path):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(vb.InputError, match=message):
        examples(tmp_path / "a.csv")


def test_a_legends_component_may_have_more_digits_than_python_converts(tmp_path):
    (tmp_path / "a.csv").write_text(f"label,name,components\n1,water,{'9' * 5000}\n")
    with pytest.raises(vb.InputError, match="components are not this model's"):
        vb.load(MODEL).relabel(tmp_path / "a.csv")
