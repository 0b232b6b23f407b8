"""`vbwmm classify`."""

from pathlib import Path
from typing import Annotated

import typer

from vbwmm_dask.cli.maps import MapOptions
from vbwmm_dask.cli.messages import say, show_json
from vbwmm_dask.cli.method_options import MethodOptions
from vbwmm_dask.cli.options import AsJson, ClusterOptions, Quiet, SceneOptions, output_option
from vbwmm_dask.cli.progress import showing_progress
from vbwmm_dask.cli.summary import facts_of, summary_of


def classify(
    context: typer.Context,
    *,
    map_: MapOptions,
    save_model: Annotated[
        Path | None, output_option("--save-model", "MODEL.json", "Save the model for predict.")
    ] = None,
    report: Annotated[
        Path | None, output_option("--report", "REPORT.html", "Write a page about the result.")
    ] = None,
    checkpoint: Annotated[
        Path | None,
        output_option("--checkpoint", "DIR", "Keep the state here. The same command resumes."),
    ] = None,
    as_json: AsJson = False,
    quiet: Quiet = False,
    method: MethodOptions,
    source: SceneOptions,
    cluster: ClusterOptions,
) -> None:
    """Find a scene's classes, and write its map."""
    from vbwmm_dask.cli.targets import check_clashes, inputs_of
    from vbwmm_dask.io.atomic import check_target
    from vbwmm_dask.io.checkpoint import FILE_NAME

    storage_options = source.storage_options
    outputs = [
        *map_.targets,
        ("--save-model", save_model),
        ("--report", report),
        ("--checkpoint", checkpoint and checkpoint / FILE_NAME),
    ]
    check_clashes(outputs, inputs_of(source.paths))
    map_.check(storage_options)
    for path in filter(None, (save_model, report)):
        check_target(path, map_.overwrite)

    with cluster.connect():
        scene, model = source.open(), method.classifier()
        check_clashes(outputs, inputs_of(source.paths, scene))
        map_.check(storage_options, scene, method.n_classes or 1)
        with showing_progress(quiet) as progress:
            model.fit(scene, progress=progress, checkpoint=checkpoint)
            labels = map_.write(model, scene, storage_options, progress)
        # After the map: a model left by an interrupted run would stop the same command resuming.
        if save_model:
            model.save(save_model, overwrite=map_.overwrite)
        if report:
            from vbwmm_dask.views.report import write_report

            write_report(
                report, model, scene, labels, command=context.obj, overwrite=map_.overwrite
            )
    if not quiet:
        say(f"{summary_of(model)}\nWrote {map_.name}.")
    if as_json:
        show_json({"method": method.method} | facts_of(model))
