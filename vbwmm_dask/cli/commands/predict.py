"""`vbwmm predict`."""

import typer

from vbwmm_dask.cli.console import Console, showing_progress
from vbwmm_dask.cli.job import Job
from vbwmm_dask.cli.maps import MapOptions
from vbwmm_dask.cli.messages import counted
from vbwmm_dask.cli.naming import NamingOptions, names_option
from vbwmm_dask.cli.options import CHECKPOINT, ModelPath
from vbwmm_dask.cli.summary import area_lines, area_records, facts_of, mosaic_lines


def predict(
    context: typer.Context,
    model_path: ModelPath,
    *,
    map_: MapOptions,
    checkpoint: str | None = CHECKPOINT,
    console: Console,
    n_classes: int | None = names_option(
        "--classes", "N", "Regroup the fit into N classes.", "the model's"
    ),
    naming: NamingOptions,
    job: Job,
) -> None:
    """Apply a saved model to a scene, and write its map.

    The model holds its filter and its --multilook. Repeat --bands and --scale.
    """
    storage, inputs = job.source.storage_options, [("the model", model_path), *naming.inputs]
    with (
        job.started(map_.targets, inputs, map_.check, checkpoint) as (scene,),
        showing_progress(console.quiet, "sample") as progress,
    ):
        from vbwmm_dask.classifiers.methods import load, method_of

        model = load(model_path, storage_options=storage)
        model = model if n_classes in (None, model.n_classes_) else model.cut(n_classes or 0)
        scene = model.match_scene(scene)
        map_.check(storage, scene, model.n_classes_)
        model = map_.named_and_saved(model, naming.renaming(scene, n_classes, storage), storage)
        areas = map_.write(model, scene, storage, progress, context.obj)
    classes = counted(model.n_classes_, "class", "classes")
    facts = {"method": method_of(model)} | facts_of(model) | area_records(areas)
    summary = mosaic_lines(scene) + area_lines(areas)
    console.report(f"{summary}\nWrote {map_.name}, with {classes}.", facts)
