"""`vbwmm sample`."""

from typing import Annotated

import typer

from vbwmm_dask.cli.console import Console
from vbwmm_dask.cli.messages import counted, one_line, say
from vbwmm_dask.cli.options import Overwrite, Quiet, output_option, panel
from vbwmm_dask.core.progress import reporting
from vbwmm_dask.io.storage.files import without_secrets

_sample = panel("Sample")


def sample(
    labels: Annotated[str, typer.Argument(metavar="MAP", help="The map to validate.")],
    output: Annotated[
        str, output_option("--output -o", "POINTS", "A .csv, .gpkg or .geojson file.")
    ],
    n_points: Annotated[
        int, _sample("--points -n", "N", "How many; for several dates, on each.")
    ] = 300,
    min_per_class: Annotated[
        int | None,
        _sample("--min-per-class", "N", "The floor for rare classes.", "half an equal share"),
    ] = None,
    random_state: Annotated[int, _sample("--seed", "N", "The seed of the draw.")] = 0,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Draw a stratified random sample of points, to name and then give to `evaluate`."""
    from vbwmm_dask.io.tables.label_map import LabelMap
    from vbwmm_dask.io.tables.labels import opened_labels
    from vbwmm_dask.io.tables.points import check_points_target, write_points
    from vbwmm_dask.maps.sampling import sample_points

    georef = LabelMap.of(opened_labels(labels), labels).georef
    check_points_target(output, georef, overwrite)
    with Console(quiet=quiet).progress() as progress, reporting("sample", progress):
        points = sample_points(
            labels, n_points, min_per_class=min_per_class, random_state=random_state
        )
    write_points(points, output, georef, overwrite)
    if not quiet:
        wrote = f"Wrote {counted(len(points), 'point', 'points')} to {without_secrets(output)}."
        say(one_line(f"{wrote} Name each one's true cover, without looking at the map."))
