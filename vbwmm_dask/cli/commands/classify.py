"""`vbwmm classify`."""

import typer

from vbwmm_dask.cli.console import Console, showing_progress
from vbwmm_dask.cli.job import Job
from vbwmm_dask.cli.maps import MapOptions
from vbwmm_dask.cli.method_options import MethodOptions
from vbwmm_dask.cli.naming import NamingOptions
from vbwmm_dask.cli.options import CHECKPOINT
from vbwmm_dask.cli.summary import area_lines, area_records, facts_of, mosaic_lines, summary_of


def classify(
    context: typer.Context,
    *,
    map_: MapOptions,
    checkpoint: str | None = CHECKPOINT,
    console: Console,
    method: MethodOptions,
    naming: NamingOptions,
    job: Job,
) -> None:
    """Find a scene's classes, and write its map."""
    from vbwmm_dask.engine.blocks import sharing_features

    storage = job.source.storage_options
    with (
        job.started(map_.targets, naming.inputs, map_.check, checkpoint) as (scene,),
        showing_progress(console.quiet) as progress,
        sharing_features(),
    ):
        model = method.classifier()
        map_.check(storage, scene, method.n_classes or 1)
        rename = naming.renaming(scene, method.n_classes, storage)
        model.fit(scene, progress=progress, checkpoint=checkpoint, storage_options=storage)
        model = map_.named_and_saved(model, rename, storage)
        areas = map_.write(model, scene, storage, progress, context.obj)
    facts = {"method": method.method} | facts_of(model) | area_records(areas)
    summary = f"{mosaic_lines(scene)}{summary_of(model)}\n{area_lines(areas)}"
    console.report(f"{summary}\nWrote {map_.name}.", facts)
