"""A tiny product of every format. Each function writes one, and returns the path to open."""

import shutil

import numpy as np
import rasterio
import tifffile
import xarray as xr

from tests.io.readers import scenes
from tests.io.readers.scenes import UTM, elements, matrices, powers, write_raster
from tests.io.readers.test_missions import cross_products, write_nisar, write_radarsat2
from tests.io.readers.test_sentinel1 import write_safe
from tests.io.readers.test_snap import dimap_xml, write_dimap

GAPS = np.tri(*scenes.SHAPE, dtype="u1")


def _dataset():
    return xr.Dataset({pol: (("y", "x"), v) for pol, v in zip(("VV", "VH"), powers(), strict=True)})


def cog(folder):
    return write_raster(folder / "a.tif", powers(), ["VV", "VH"], driver="COG", **UTM)


def side_files(folder):
    """The names and the unit are in the .aux.xml, the mask in the .msk, the grid in the .tfw."""
    path = folder / "a.tif"
    tifffile.imwrite(path, 10 * np.log10(powers()), planarconfig="separate", photometric=1)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(path, "r+") as raster:
        raster.write_mask(255 * GAPS)
    inner = "<Description>{}</Description><UnitType>dB</UnitType>"
    band = '<PAMRasterBand band="{}">' + inner + "</PAMRasterBand>"
    (folder / "a.tif.aux.xml").write_text(
        f"<PAMDataset>{band.format(1, 'VV')}{band.format(2, 'VH')}</PAMDataset>"
    )
    (folder / "a.tfw").write_text("30\n0\n0\n-20\n500015\n3999990\n")
    return path


def opera(folder):
    for name, values in zip(("VV", "VH", "mask"), (*powers(), GAPS), strict=True):
        write_raster(folder / f"OPERA_L2_RTC_{name}.tif", [values], **UTM)
    return folder / "OPERA_L2_RTC_VV.tif"


def vrt(folder):
    bands = ""
    (folder / "views").mkdir()
    for number, (pol, values) in enumerate(zip(("VV", "VH"), powers(), strict=True), 1):
        write_raster(folder / f"{number}.tif", [values.astype("f4")], **UTM)
        bands += (
            f'<VRTRasterBand dataType="Float32" band="{number}"><Description>{pol}</Description>'
            f'<SimpleSource><SourceFilename relativeToVRT="1">../{number}.tif</SourceFilename>'
            "</SimpleSource></VRTRasterBand>"
        )
    path = folder / "views/a.vrt"
    path.write_text(f'<VRTDataset rasterXSize="11" rasterYSize="13">{bands}</VRTDataset>')
    return path


def sentinel1(folder):
    return min(write_safe(folder)[0].glob("measurement/*"))


def zipped_sentinel1(folder):
    write_safe(folder / "unpacked")
    return folder / shutil.make_archive(folder / "a", "zip", folder / "unpacked")


def radarsat2(folder):
    stored = np.arange(1, 287, dtype="u2").reshape(2, *scenes.SHAPE)
    write_radarsat2(folder, {"HH": stored[0], "HV": stored[1]}, 200.0 + np.arange(11))
    return folder / "imagery_HH.tif"


def biomass(folder):
    channels = scenes.amplitudes(4)
    for part, values in {"phase": np.angle(channels), "abs": np.abs(channels)}.items():
        write_raster(folder / f"bio_a_i_{part}.tiff", values.astype("f4"), **UTM)
    return folder / "bio_a_i_abs.tiff"


def polsarpro(folder):
    scenes.write_folder(folder / "C2", elements(matrices(2), "C"))
    GAPS.astype("f4").tofile(folder / "C2/mask_valid_pixels.bin")
    return folder / "C2"


def element_tiffs(folder):
    for name, values in elements(matrices(2), "C").items():
        write_raster(folder / f"{name}.tif", [values], **UTM)
    return folder / "C11.tif"


def dimap(folder):
    write_dimap(folder, elements(matrices(2), "C"))
    return next(folder.glob("*.dim"))


def envi(folder):
    return write_raster(folder / "a.img", powers(), ["VV", "VH"], driver="ENVI", **UTM)


def nisar(folder):
    return write_nisar(folder / "a.h5", "GCOV", cross_products(matrices(2), ("HH", "HV")))


def netcdf4(folder):
    _dataset().to_netcdf(folder / "a.nc", engine="h5netcdf", encoding={"VV": {"zlib": True}})
    return folder / "a.nc"


def netcdf3(folder):
    _dataset().to_netcdf(folder / "a.nc", engine="scipy")
    return folder / "a.nc"


def zarr2(folder):
    _dataset().chunk(y=7).to_zarr(folder / "a.zarr", zarr_format=2)
    return folder / "a.zarr"


def sharded_zarr3(folder):
    shards = {"chunks": (7, 11), "shards": (21, 11)}
    _dataset().to_zarr(folder / "a.zarr", consolidated=False, encoding={"VV": shards})
    return folder / "a.zarr"


def npz(folder):
    np.savez(folder / "a.npz", VV=powers()[0], VH=powers()[1])
    return folder / "a.npz"


def snap_tiff(folder):
    tag = (65000, "s", 0, dimap_xml(["Sigma0_VH", "Sigma0_VV"]))
    tifffile.imwrite(
        folder / "a.tif", powers(), extratags=[tag], planarconfig="separate", photometric=1
    )
    return folder / "a.tif"


def uavsar(folder):
    for term, values in cross_products(matrices(), ("HH", "HV", "VV")).items():
        values.tofile(folder / f"site_L090{term}_CX_01.mlc")
    lines = ["val_endi (&) = LITTLE ENDIAN", "mlc_pwr.set_rows = 13", "mlc_pwr.set_cols = 11"]
    (path := folder / "site_L090_CX_01.ann").write_text("\n".join(lines))
    return path


# A web server that lists no folders cannot serve these.
LISTED = (polsarpro, element_tiffs, sharded_zarr3, uavsar)
PRODUCTS = (
    *(cog, side_files, opera, vrt, sentinel1, zipped_sentinel1, radarsat2, biomass, dimap, envi),
    *(nisar, netcdf4, netcdf3, zarr2, npz, *LISTED, snap_tiff),
)
