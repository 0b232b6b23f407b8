"""`vbwmm fit`."""

from functools import partial
from typing import Annotated

from vbwmm_dask.cli.console import Console, showing_progress
from vbwmm_dask.cli.job import Job
from vbwmm_dask.cli.messages import one_line
from vbwmm_dask.cli.method_options import MethodOptions
from vbwmm_dask.cli.options import CHECKPOINT, OVERWRITE, output_path
from vbwmm_dask.cli.summary import facts_of, mosaic_lines, summary_of
from vbwmm_dask.io.storage.atomic import check_target


def fit(
    *,
    output: Annotated[str, output_path("MODEL.json", "The model, for predict.")],
    overwrite: bool = OVERWRITE,
    checkpoint: str | None = CHECKPOINT,
    console: Console,
    method: MethodOptions,
    job: Job,
) -> None:
    """Fit one set of classes to any number of scenes, and save the model.

    The scenes may lie on different grids. If all share one grid, they are a time series.
    """
    storage, check = job.source.storage_options, partial(check_target, output, overwrite)
    with (
        job.started([("--output", output)], [], check, checkpoint, as_one=False) as scenes,
        showing_progress(console.quiet) as progress,
    ):
        model = method.classifier()
        model.fit(scenes, progress=progress, checkpoint=checkpoint, storage_options=storage)
        model.save(output, overwrite=overwrite, storage_options=storage)
    summary = f"{mosaic_lines(*scenes)}{summary_of(model)}\nWrote {one_line(output)}."
    console.report(summary, {"method": method.method} | facts_of(model))
