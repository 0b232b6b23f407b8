"""No released name, argument, default, flag or JSON key ever goes."""

from pathlib import Path

from tests.public_surface import surface

RELEASED = Path(__file__).parent / "fixtures" / "surface"


def test_all_that_a_release_offered_is_still_there(tmp_path):
    released = {line for path in RELEASED.iterdir() for line in path.read_text().splitlines()}
    assert len(released) > 500
    assert sorted(released - surface(tmp_path)) == []
