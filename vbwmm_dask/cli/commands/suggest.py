"""`vbwmm suggest`."""

from typing import Annotated

import typer

from vbwmm_dask.cli.messages import counted, one_line, say
from vbwmm_dask.cli.options import ClusterOptions, Overwrite, Quiet, SceneOptions, output_option
from vbwmm_dask.io.storage.clashes import check_clashes, inputs_of
from vbwmm_dask.io.storage.files import without_secrets


def suggest(
    model_path: Annotated[
        str, typer.Argument(metavar="MODEL.json", help="A model from fit or classify --save-model.")
    ],
    *,
    output: Annotated[
        str, output_option("--output -o", "POINTS", "A .csv, .gpkg or .geojson file.")
    ],
    n_points: Annotated[int, output_option("--points -n", "N", "How many.")] = 30,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    source: SceneOptions,
    cluster: ClusterOptions,
) -> None:
    """Suggest the places to name, most useful first, for `predict --examples`."""
    storage_options = source.storage_options
    with cluster.connect():
        from vbwmm_dask.classifiers.methods import load
        from vbwmm_dask.geo.georef import Georef
        from vbwmm_dask.io.tables.points import check_points_target, write_points

        model, scene = load(model_path, storage_options=storage_options), source.open()
        inputs = [("the model", model_path), *inputs_of(source.paths, scene)]
        check_clashes([("--output", output)], inputs)
        georef = Georef.of(scene := model.match_scene(scene))
        check_points_target(output, georef, overwrite, storage_options)
        points = model.suggest_points(scene, n_points)
    write_points(points, output, georef, overwrite, storage_options)
    if not quiet:
        wrote = f"Wrote {counted(len(points), 'point', 'points')} to {without_secrets(output)}."
        say(one_line(f"{wrote} Name those that you can, and give the file to --examples."))
