import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine

from tests.io.writers.samples import contents
from vbwmm_dask.core.errors import InputError
from vbwmm_dask.geo.georef import ControlPoint, Georef
from vbwmm_dask.io.scene import open_scene
from vbwmm_dask.io.writers import check_scene_output, write_scene
from vbwmm_dask.simulation import simulate


def small_scene(**options):
    return simulate((50, 70), chunks=(32, 40), **options)[0]


def test_gdal_reads_the_planes_of_a_folder(tmp_path):
    scene = small_scene()[3:, 5:]
    write_scene(scene, tmp_path / "C3")
    with rasterio.open(tmp_path / "C3" / "C23_imag.bin") as file:
        np.testing.assert_array_equal(file.read(1), scene.values[..., 1, 2].imag)
        assert file.crs.to_epsg() == 32631
        assert file.transform == Affine(10, 0, 500_050, 0, -10, 5_799_970)
    assert len(list((tmp_path / "C3").iterdir())) == 19


@pytest.mark.parametrize("name", ["folder", "scene.zarr"])
@pytest.mark.parametrize("intensity", [False, True])
@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_a_written_scene_opens_as_it_was(tmp_path, name, intensity, dim):
    scene = small_scene(dim=dim, intensity=intensity)
    write_scene(scene, tmp_path / name)
    opened = open_scene(tmp_path / name)
    np.testing.assert_array_equal(opened, scene)
    assert opened.basis == ("intensity" if intensity or dim == 1 else "covariance")
    assert Georef.of(opened) == Georef.of(scene)


def test_a_real_folder_is_reproduced(tmp_path, data):
    source = data / "manitoba" / "T3"
    write_scene(open_scene(source, chunks=(64, 101)), tmp_path / "T3")
    for path in source.glob("T*.bin"):
        assert (tmp_path / "T3" / path.name).read_bytes() == path.read_bytes()
    written, original = ((f / "config.txt").read_text().split() for f in (tmp_path / "T3", source))
    assert written == original[:11]
    with rasterio.open(source / "T11.bin") as old, rasterio.open(tmp_path / "T3/T11.bin") as new:
        assert new.transform.almost_equals(old.transform, 1e-12)


def test_xarray_reads_the_planes_of_a_store(tmp_path):
    scene = small_scene(dim=2)
    write_scene(scene.compute(), tmp_path / "scene.zarr")
    saved = xr.open_zarr(tmp_path / "scene.zarr")
    np.testing.assert_array_equal(saved.C12_real + 1j * saved.C12_imag, scene[..., 0, 1])


def test_control_points_reach_the_header(tmp_path):
    points = [ControlPoint(r, c, 4 + c / 8, 52 - r / 8) for r in (0, 50) for c in (0, 70)]
    write_scene(Georef("EPSG:4326", gcps=points).attach(small_scene(dim=2)), tmp_path / "C2")
    with rasterio.open(tmp_path / "C2" / "C11.bin") as file:
        assert Georef(gcps=file.gcps[0]).gcps == tuple(points)


def test_a_grid_that_envi_cannot_hold_is_refused(tmp_path):
    scene = Georef("EPSG:32631", Affine(8, 5, 500_000, 0, -9, 5_800_000)).attach(small_scene())
    with pytest.raises(InputError, match="skewed"):
        write_scene(scene, tmp_path / "C3")


def test_overwriting_replaces_only_the_scene(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    write_scene(small_scene(), tmp_path)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="--overwrite"):
        check_scene_output(tmp_path)
    with pytest.raises(InputError, match=r"holds C13_imag\.bin"):
        write_scene(small_scene(dim=2), tmp_path, overwrite=True)
    with pytest.raises(ZeroDivisionError):
        write_scene(small_scene(), tmp_path, overwrite=True, progress=lambda n, _: 1 / (n - 2))
    assert contents(tmp_path) == before

    write_scene(small_scene(random_state=1), tmp_path, overwrite=True)
    np.testing.assert_array_equal(open_scene(tmp_path), small_scene(random_state=1))
    assert (tmp_path / "notes.txt").read_text() == "mine"
