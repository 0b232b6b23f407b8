"""No released name, argument, default, flag or JSON key ever goes."""

from pathlib import Path

from affine import Affine

from tests.public_surface import surface

RELEASED = Path(__file__).parent / "fixtures" / "surface"


def test_all_that_a_release_offered_is_still_there(tmp_path):
    released = {line for path in RELEASED.iterdir() for line in path.read_text().splitlines()}
    assert len(released) > 500
    assert sorted(released - surface(tmp_path)) == []


def test_georeferencing_is_still_found_in_io():
    from vbwmm_dask.io.georef import Georef
    from vbwmm_dask.io.ground import to_map

    assert to_map(Georef(transform=Affine(10, 0, 5, 0, -10, 0)), 1, 2) == (15, -20)
