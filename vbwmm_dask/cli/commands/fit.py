"""`vbwmm fit`."""

from typing import Annotated

from vbwmm_dask.cli.console import Console
from vbwmm_dask.cli.messages import one_line
from vbwmm_dask.cli.method_options import CheckpointFolder, MethodOptions, checkpoint_file
from vbwmm_dask.cli.options import (
    ClusterOptions,
    Overwrite,
    SceneOptions,
    not_empty,
    output_option,
)
from vbwmm_dask.cli.summary import facts_of, mosaic_lines, summary_of
from vbwmm_dask.io.storage.atomic import check_target
from vbwmm_dask.io.storage.clashes import check_clashes, inputs_of
from vbwmm_dask.io.storage.files import without_secrets
from vbwmm_dask.io.storage.journal import resumable


def fit(
    *,
    output: Annotated[
        str,
        output_option("--output -o", "MODEL.json", "The model, for predict.", callback=not_empty),
    ],
    overwrite: Overwrite = False,
    checkpoint: CheckpointFolder = None,
    console: Console,
    method: MethodOptions,
    source: SceneOptions,
    cluster: ClusterOptions,
) -> None:
    """Find one legend for any number of scenes, and save the model.

    The scenes may lie on different grids. Those that all share one grid are dates of one place.
    """
    storage_options = source.storage_options
    outputs = [("--output", output), checkpoint_file(checkpoint)]
    check_clashes(outputs, inputs_of(source.paths))
    with resumable(checkpoint, storage_options):
        check_target(output, overwrite, storage_options)
        with cluster.connect(), console.progress() as progress:
            scenes, model = source.open_all(), method.classifier()
            check_clashes(outputs, inputs_of(source.paths, *scenes))
            model.fit(
                scenes, progress=progress, checkpoint=checkpoint, storage_options=storage_options
            )
            model.save(output, overwrite=overwrite, storage_options=storage_options)
    summary = mosaic_lines(*scenes) + summary_of(model)
    summary += f"\nWrote {one_line(without_secrets(output))}."
    console.report(summary, {"method": method.method} | facts_of(model))
