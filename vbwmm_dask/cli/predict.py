"""`vbwmm predict`."""

from pathlib import Path
from typing import Annotated

import typer

from vbwmm_dask.cli.maps import MapOptions
from vbwmm_dask.cli.messages import counted, say
from vbwmm_dask.cli.options import ClusterOptions, Quiet, SceneOptions
from vbwmm_dask.cli.progress import showing_progress


def predict(
    model_path: Annotated[
        Path, typer.Argument(metavar="MODEL.json", help="A model from classify --save-model.")
    ],
    *,
    map_: MapOptions,
    quiet: Quiet = False,
    source: SceneOptions,
    cluster: ClusterOptions,
) -> None:
    """Apply a saved model to a scene, and write its map.

    The model holds its filter, but no scene option: repeat --multilook, --bands and --scale.
    """
    from vbwmm_dask.cli.targets import check_clashes, inputs_of

    storage_options = source.storage_options
    check_clashes(map_.targets, [("the model", model_path), *inputs_of(source.paths)])
    map_.check(storage_options)

    with cluster.connect():
        from vbwmm_dask.classifiers.methods import load
        from vbwmm_dask.classifiers.prediction import check_pixels

        model, scene = load(model_path), source.open()
        check_clashes(map_.targets, inputs_of(source.paths, scene))
        map_.check(storage_options, scene, model.n_classes_)
        with showing_progress(quiet) as progress:
            check_pixels(scene)
            map_.write(model, scene, storage_options, progress)
    if not quiet:
        say(f"Wrote {map_.name}, with {counted(model.n_classes_, 'class', 'classes')}.")
