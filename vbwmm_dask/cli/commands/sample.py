"""`vbwmm sample`."""

from typing import Annotated

import typer

from vbwmm_dask.cli.console import showing_progress
from vbwmm_dask.cli.messages import counted, one_line, say
from vbwmm_dask.cli.options import OVERWRITE, QUIET, PointsPath, panel

_sample = panel("Sample")


def sample(
    labels: Annotated[str, typer.Argument(metavar="MAP", help="The map to validate.")],
    output: PointsPath,
    n_points: int = _sample("--points -n", "N", "The sample's size on each date.", value=300),
    min_per_class: int | None = _sample(
        "--min-per-class", "N", "The fewest points in a class.", "half an equal share"
    ),
    random_state: int = _sample("--seed", "N", "The random seed.", value=0),
    overwrite: bool = OVERWRITE,
    quiet: bool = QUIET,
) -> None:
    """Draw a stratified random sample of points, to name and then give to `evaluate`."""
    from vbwmm_dask.io.tables.label_map import LabelMap
    from vbwmm_dask.io.tables.points import check_points_target, write_points
    from vbwmm_dask.maps.sampling import sample_points

    map_ = LabelMap.of(labels)
    check_points_target(output, map_.georef, overwrite)
    with showing_progress(quiet, "sample"):
        points = sample_points(
            map_, n_points, min_per_class=min_per_class, random_state=random_state
        )
    write_points(points, output, map_.georef, overwrite)
    if not quiet:
        wrote = f"Wrote {counted(len(points), 'point', 'points')} to {one_line(output)}."
        say(f"{wrote} Name each one's true cover, without looking at the map.")
