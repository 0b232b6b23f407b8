"""`vbwmm suggest`."""

import vbwmm_dask as vb
from vbwmm_dask.cli import options
from vbwmm_dask.cli.job import Job
from vbwmm_dask.cli.messages import counted, one_line, say


def suggest(
    model_path: options.ModelPath,
    *,
    output: options.PointsPath,
    n_points: int = options.output_option("--points -n", "N", "How many points.", value=30),
    overwrite: bool = options.OVERWRITE,
    quiet: bool = options.QUIET,
    job: Job,
) -> None:
    """Suggest points to name, most informative first, for `predict --examples`."""
    storage = job.source.storage_options
    with job.started([("--output", output)], [("the model", model_path)]) as (scene,):
        from vbwmm_dask.geo.georef import Georef
        from vbwmm_dask.io.tables.points import check_points_target, write_points

        model = vb.load(model_path, storage_options=storage)
        georef = Georef.of(scene := model.match_scene(scene))
        check_points_target(output, georef, overwrite, storage)
        points = model.suggest_points(scene, n_points)
    write_points(points, output, georef, overwrite, storage)
    if not quiet:
        wrote = f"Wrote {counted(len(points), 'point', 'points')} to {one_line(output)}."
        say(f"{wrote} Name those that you can, and give the file to --examples.")
