"""One simulated series, and the ways in which such a series is delivered."""

import numpy as np
import rioxarray  # noqa: F401
import xarray as xr
from affine import Affine

from tests.classifiers.cubes import fields, histories, powers
from tests.io.readers.scenes import write_raster

POLS, SHAPE = ("VV", "VH"), (60, 90)
TRUTH = fields(SHAPE)
TIMES = np.array(["2021-04-01T05:42:11", "2021-04-13T23:59:50", "2021-04-25T05:42:12"], "M8[ns]")
# (date, channel, y, x), in hundredths of a decibel, so that whole numbers hold it exactly.
STORED = np.round(1000 * np.log10(powers(histories(3), TRUTH))).transpose(0, 3, 1, 2)
SERIES = (10 ** (STORED / 1000)).astype("f4")
SLICE = np.timedelta64(25, "s")


def stamp(time):
    return str(time.astype("M8[s]")).replace("-", "").replace(":", "")


def tiff(path, bands, names=POLS, top=0, left=0, **profile):
    path.parent.mkdir(parents=True, exist_ok=True)
    transform = Affine(10, 0, 500_000 + 10 * left, 0, -10, 5_800_000 - 10 * top)
    return write_raster(path, bands, names, **{"crs": 32631, "transform": transform} | profile)


def dataset(values=SERIES, times=TIMES, names=POLS):
    rows, cols = values.shape[-2:]
    coords = {"y": 5_799_995.0 - 10 * np.arange(rows), "x": 500_005.0 + 10 * np.arange(cols)}
    bands = {name: (("time", "y", "x"), values[:, n]) for n, name in enumerate(names)}
    return xr.Dataset(bands, coords | {"time": np.array(times, "M8[ns]")}).rio.write_crs(32631)


def windows(rng):
    """Four overlapping pieces that cover the scene."""
    (row, col), (down, across) = rng.integers(15, 45, 2), rng.integers(0, 9, 2)
    rows = slice(0, row + down), slice(row, None)
    return [(r, c) for r in rows for c in (slice(0, col + across), slice(col, None))]


def sliced(rng, fill=np.nan):
    """A time step for each piece, filled beyond its edge."""
    steps, times = [], []
    for image, time in zip(SERIES, TIMES, strict=True):
        for number, window in enumerate(windows(rng)):
            steps.append(np.full_like(image, fill))
            steps[-1][:, *window] = image[:, *window]
            times.append(time + number * SLICE)
    return dataset(np.array(steps), times).isel(time=rng.permutation(len(steps)))


def slices_in_a_lazy_cube(folder, rng):
    return sliced(rng).chunk(time=1, y=40, x=50), {}


def zero_filled_slices_in_a_file(folder, rng):
    sliced(rng, 0).to_netcdf(folder / "cube.nc")
    return folder / "cube.nc", {}


def bursts(folder, rng):
    for image, time in zip(SERIES, TIMES, strict=True):
        for number, (rows, cols) in enumerate(windows(rng)):
            name = f"OPERA_L2_RTC-S1_T069-14717{number}-IW1_{stamp(time + number * SLICE)}Z_S1A"
            for pol, band in zip(POLS, image, strict=True):
                tiff(folder / f"{name}_{pol}.tif", [band[rows, cols]], None, rows.start, cols.start)
    return (folder if rng.integers(2) else list(rng.permutation([*folder.iterdir()]))), {}


def tiles_in_memory(folder, rng):
    tiles = [dataset().isel(y=y, x=x, time=rng.permutation(3)) for y, x in windows(rng)]
    return [tiles[n] for n in rng.permutation(4)], {}


def tiles_of_numbered_bands(folder, rng):
    spell = ("{0}_{1}".format, lambda n, pol: f"{pol}_{n}" if n else pol)[rng.integers(2)]
    names, stack = [spell(n, pol) for n in range(3) for pol in POLS], np.concatenate(SERIES)
    for rows, cols in windows(rng):
        path = folder / f"export-{rows.start:010}-{cols.start:010}.tif"
        tiff(path, stack[:, rows, cols], names, rows.start, cols.start)
    return list(rng.permutation([*folder.iterdir()])), {}


def a_folder_for_each_polarisation(folder, rng):
    pattern = ("{0}/{1}.tif", "{0}/S1_{1}_{0}.tif")[rng.integers(2)]
    for image, time in zip(SERIES, TIMES, strict=True):
        for pol, band in zip(POLS, image, strict=True):
            tiff(folder / pattern.format(pol, stamp(time)), [band], None)
    return (folder if rng.integers(2) else list(rng.permutation([*folder.glob("*/*")]))), {}


def a_file_for_each_polarisation(folder, rng):
    pattern = ("{1}", "{0}_{1}")[rng.integers(2)]
    for number, pol in enumerate(POLS):
        order = rng.permutation(3)
        names = [pattern.format(pol, stamp(time)) for time in TIMES[order]]
        tiff(folder / f"{pol}.tif", SERIES[order, number], names)
    return (folder if rng.integers(2) else list(rng.permutation([*folder.iterdir()]))), {}


def openeo(folder, rng):
    return sliced(rng).rename(time="t").to_dataarray("bands").transpose("t", ...), {}


def integer_decibels(folder, rng):
    for image, time in zip(STORED, TIMES, strict=True):
        tiff(folder / f"{stamp(time)}.tif", (image + 5000).astype("u2"))
    return folder, {"scale": "db", "scale_factor": 0.01, "add_offset": -50}


def beside_another_orbit(folder, rng):
    for image, time in zip(SERIES, TIMES, strict=True):
        tiff(folder / f"S1_{stamp(time)}_DESC.tif", image)
        tiff(folder / f"S1_{stamp(time + np.timedelta64(12, 'h'))}_ASC.tif", image[::-1])
    return folder, {"orbit": "descending"}


DELIVERIES = (
    slices_in_a_lazy_cube,
    zero_filled_slices_in_a_file,
    bursts,
    tiles_in_memory,
    tiles_of_numbered_bands,
    a_folder_for_each_polarisation,
    a_file_for_each_polarisation,
    openeo,
    integer_decibels,
    beside_another_orbit,
)
