import numpy as np
import pytest
import tifffile
import xarray as xr
from rasterio.crs import CRS

from tests.io.readers import scenes
from tests.io.readers.scenes import assert_holds, elements, matrices, refused
from vbwmm_dask.io.scene import open_scene

WKT, JAVA_ORDER = CRS.from_epsg(32633).to_wkt(), "30.0,0.0,0.0,-20.0,500000.0,4000000.0"


def dimap_xml(names, band_extra="", extra=""):
    """A product whose first band is virtual, and so has no pixels."""
    infos = [
        f"<BAND_INDEX>{index}</BAND_INDEX><BAND_NAME>{name}</BAND_NAME>"
        f"<DATA_TYPE>float32</DATA_TYPE>{band_extra}"
        for index, name in enumerate(["Intensity_VV", *names])
    ]
    infos[0] += "<VIRTUAL_BAND>true</VIRTUAL_BAND>"
    return (
        "<Dimap_Document><Raster_Dimensions><NCOLS>11</NCOLS><NROWS>13</NROWS></Raster_Dimensions>"
        + "<Image_Interpretation>"
        + "".join(f"<Spectral_Band_Info>{info}</Spectral_Band_Info>" for info in reversed(infos))
        + f"</Image_Interpretation>{extra}</Dimap_Document>"
    )


def write_dimap(folder, bands, **parts):
    (folder / "a.data").mkdir()
    for name, values in bands.items():
        values.astype(">f4").tofile(folder / "a.data" / f"{name}.img")
    (folder / "a.dim").write_text(dimap_xml(bands, **parts))
    return folder / "a.dim"


def test_single_look_pairs_with_tie_points(tmp_path):
    vv, vh = scenes.amplitudes(2)
    bands = {"i_IW1_VH": vh.real, "q_IW1_VH": vh.imag, "i_IW1_VV": vv.real, "q_IW1_VV": vv.imag}
    grids = "".join(
        f"<Tie_Point_Grid_Info><TIE_POINT_GRID_NAME>{name}</TIE_POINT_GRID_NAME><NCOLS>3</NCOLS>"
        "<NROWS>2</NROWS><OFFSET_X>0.5</OFFSET_X><OFFSET_Y>0</OFFSET_Y><STEP_X>5</STEP_X>"
        "<STEP_Y>13</STEP_Y></Tie_Point_Grid_Info>"
        for name in ("latitude", "longitude")
    )
    path = write_dimap(tmp_path, bands, extra=f"<Tie_Point_Grids>{grids}</Tie_Point_Grids>")
    (tmp_path / "a.data/tie_point_grids").mkdir()
    np.arange(50, 56, dtype=">f4").tofile(tmp_path / "a.data/tie_point_grids/latitude.img")
    np.arange(6, dtype=">f4").tofile(tmp_path / "a.data/tie_point_grids/longitude.img")
    scene = open_scene(path)
    assert_holds(scene, scenes.outer([vv, vh]), "covariance")
    point = scene.rio.get_gcps()[4]
    assert (point.row, point.col, point.x, point.y) == (13, 5.5, 4, 54)
    (tmp_path / "a.data/q_IW1_VV.img").unlink()
    refused(path, "q_IW1_VV.img is missing")


def test_a_stack_of_dates(tmp_path):
    first, second = (
        {f"{name}_{date}": v for name, v in elements(matrices(2, seed), "C").items()}
        for seed, date in enumerate(("mst_01Jan2020", "slv1_13Jan2020"))
    )
    place = (
        f"<Coordinate_Reference_System><WKT>\n  {WKT}\n</WKT></Coordinate_Reference_System>"
        f"<Geoposition><IMAGE_TO_MODEL_TRANSFORM>{JAVA_ORDER}</IMAGE_TO_MODEL_TRANSFORM></Geoposition>"
    )
    path = write_dimap(tmp_path, first | second, extra=place)
    cube = open_scene(path)
    assert cube.time.dt.day.values.tolist() == [1, 13]
    assert_holds(cube[0], matrices(2, 0))
    assert_holds(open_scene(path, time="2020-01-13"), matrices(2, 1))
    assert open_scene(path, bands=[*first, *second]).data.name == cube.data.name
    scene = open_scene(path, bands=list(second))
    assert_holds(scene, matrices(2, 1))
    scenes.assert_on_utm(scene)
    path.write_text(path.read_text()[:-30])
    refused(path, "damaged XML")


@pytest.mark.parametrize("bigtiff", [False, True])
def test_geotiff_takes_names_fills_and_scaling_from_its_private_tag(tmp_path, bigtiff):
    stored = scenes.powers()
    truth = scenes.diagonal(2 * stored[::-1])
    stored[0, 4], truth[4] = -1, np.nan
    coding = (
        "<SCALING_FACTOR>2</SCALING_FACTOR>"
        "<NO_DATA_VALUE_USED>true</NO_DATA_VALUE_USED><NO_DATA_VALUE>-1</NO_DATA_VALUE>"
    )
    tag = (65000, "s", 0, dimap_xml(["Sigma0_VH", "Sigma0_VV"], coding))
    layout = {"byteorder": ">", "planarconfig": "separate", "bigtiff": bigtiff}
    tifffile.imwrite(tmp_path / "a.tif", stored, extratags=[tag], **layout)
    assert_holds(open_scene(tmp_path / "a.tif"), truth, "intensity")


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_beam(tmp_path, engine):
    truth = matrices()
    truth[1, 1, 0, 1] = truth[1, 1, 1, 0] = 0
    variables = {name: (("y", "x"), values) for name, values in elements(truth).items()}
    variables["crs"] = ((), np.int32(0), {"wkt": WKT, "i2m": JAVA_ORDER})
    variables["latitude"] = (("tp_y", "tp_x"), np.ones((2, 2)))
    encoding = {name: {"_FillValue": 0} for name in elements(truth)}
    xr.Dataset(variables).to_netcdf(tmp_path / "a.nc", engine=engine, encoding=encoding)
    with xr.open_dataset(tmp_path / "a.nc", engine=engine) as decoded:
        for source in (tmp_path / "a.nc", decoded):
            assert_holds(open_scene(source), truth, "coherency")
            scenes.assert_on_utm(open_scene(source))
