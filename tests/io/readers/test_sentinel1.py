import numpy as np
import pytest

from tests.io.readers import scenes
from tests.io.readers.scenes import SHAPE, assert_holds, refused
from vbwmm_dask.core.errors import InputWarning
from vbwmm_dask.io.scene import open_scene


def gain(row, col, number):
    """Bilinear, so that interpolating its table is exact."""
    return 400 + 100 * number + 3 * row - 9 * col + 0.5 * row * col


def write_safe(folder, kind="grd"):
    root = folder / f"S1A_IW_{kind.upper()}_1SDV_20240105T064241_006672_24EE.SAFE"
    for inner in ("measurement", "annotation/calibration"):
        (root / inner).mkdir(parents=True)
    numbers = (200 * np.sqrt(scenes.powers()) + 1).astype("u2")
    numbers[:, :, 0] = 0
    links, pixels = "", (0, 4, 10)
    for number, pol in enumerate(("vv", "vh")):
        stem = f"s1a-iw-{kind}-{pol}-20240105t064241-006672-00{number + 1}"
        links += f'<fileLocation href="./measurement/{stem}.tiff"/>'
        scenes.write_raster(root / f"measurement/{stem}.tiff", [numbers[number]])
        points = "".join(
            f"<geolocationGridPoint><line>{row}</line><pixel>{col}</pixel><height>7</height>"
            f"<latitude>{50 - row / 100}</latitude><longitude>{9 + col / 100}</longitude>"
            "</geolocationGridPoint>"
            for row in (0, 12)
            for col in pixels
        )
        (root / f"annotation/{stem}.xml").write_text(f"<product>{points}</product>")
        vectors = "".join(
            f"<calibrationVector><line>{row}</line><pixel>0 4 10</pixel><sigmaNought>"
            f"{' '.join(str(gain(row, col, number)) for col in pixels)}</sigmaNought>"
            "</calibrationVector>"
            for row in (-3, 5, 20)
        )
        table = root / f"annotation/calibration/calibration-{stem}.xml"
        table.write_text(f"<calibration>{vectors}</calibration>")
    (root / "manifest.safe").write_text(f"<XFDU>{links}</XFDU>")
    truth = scenes.diagonal([(numbers[n] / gain(*np.indices(SHAPE), n)) ** 2 for n in (0, 1)])
    truth[:, 0] = np.nan
    return root, truth


def test_grd_is_calibrated_dated_and_placed(tmp_path):
    root, truth = write_safe(tmp_path)
    scene = open_scene(root)
    assert_holds(scene, truth, "intensity")
    assert_holds(open_scene(root, scale="amplitude", bands="VV"), truth[..., :1, :1])
    assert (scene.attrs["channels"], scene.attrs["scale_stated"]) == ("VV VH", 1)
    assert scene.time == np.datetime64("2024-01-05T06:42:41")
    point = scene.rio.get_gcps()[4]
    assert (point.row, point.col, point.x, point.y, point.z) == (12.5, 4.5, 9.04, 49.88, 7)


def test_what_is_missing_is_said(tmp_path):
    root, truth = write_safe(tmp_path)
    next(root.glob("measurement/*-vh-*")).unlink()
    with pytest.warns(InputWarning, match="lacks its image of VH"):
        assert_holds(open_scene(root), truth[..., :1, :1])
    table = next(root.glob("annotation/calibration/*-vv-*"))
    table.write_text(table.read_text().replace("0 4 10", "0 4"))
    refused(root, "calibration-s1a.*damaged", bands="VV")
    table.unlink()
    with pytest.warns(InputWarning, match="squared pixel numbers"):
        scene = open_scene(root, bands="VV")
    assert_holds(scene, truth[..., :1, :1] * gain(*np.indices(SHAPE), 0)[..., None, None] ** 2)


def test_slc_is_told_its_preprocessing(tmp_path):
    refused(write_safe(tmp_path, "slc")[0], "SLC.*deburst.*C2")


@pytest.mark.parametrize(("version", "is_masked"), [("002.84", True), ("002.90", False)])
def test_old_border_noise_is_masked_and_dark_water_is_not(tmp_path, version, is_masked):
    root = write_safe(tmp_path)[0]
    numbers, is_noise = np.full((40, 600), 150, "u2"), np.zeros((40, 600), bool)
    is_noise[:3] = is_noise[-2:] = is_noise[:20, :300] = is_noise[20:, :7] = is_noise[:, -9:] = True
    numbers[is_noise] = numbers[25:30, 320:400] = 12
    numbers[10, 100] = 90
    for image in root.glob("measurement/*"):
        scenes.write_raster(image, [numbers if "-vv-" in image.name else numbers // 6])
    (root / "manifest.safe").write_text(
        f'<safe:software name="Sentinel-1 IPF" version="{version}"/><s1:pass>DESCENDING</s1:pass>'
        '<safe:relativeOrbitNumber type="start">168</safe:relativeOrbitNumber>'
    )
    for chunks in (None, (16, 130)):
        scene = open_scene(root, bands="VH", chunks=chunks)
        values = scene.data.compute(scheduler="sync")[..., 0, 0]
        np.testing.assert_array_equal(np.isnan(values), is_noise & is_masked)
    assert (scene.orbit_state, scene.relative_orbit) == ("descending", 168)
