"""`vbwmm enl`."""

from numbers import Integral
from typing import Any

import vbwmm_dask as vb
from vbwmm_dask.cli.console import Console, showing_progress
from vbwmm_dask.cli.job import Job
from vbwmm_dask.cli.messages import json_text, show, table
from vbwmm_dask.cli.options import OVERWRITE, output_option, panel

_estimate = panel("Estimation")
_IMAGES = ["ml", "tm"]
_ESTIMATORS = ("ml", "tm", "wmlc")


def enl(
    *,
    labels: str | None = _estimate(
        "--labels", "LABELS", "A map or ground truth: estimate each class on its own."
    ),
    window: int = _estimate("--window", "N", "The sliding window's side.", value=5),
    filter: str = _estimate(
        "--filter", "FILTER", "none, auto, boxcar:N or refined-lee:N.", value="none"
    ),
    random_state: int = _estimate("--seed", "N", "The seed of WMLC's sampling.", value=0),
    output: str | None = output_option(
        "--output -o", "IMAGES", "ENL images: X.zarr, X.nc, or X_ml.tif, X_tm.tif."
    ),
    overwrite: bool = OVERWRITE,
    console: Console,
    job: Job,
) -> None:
    """Estimate the equivalent number of looks (ENL), of the scene or of each class.

    The estimators are maximum likelihood (ML), trace moment (TM) and matrix log-cumulants (WMLC).
    """
    from vbwmm_dask.io.writers.dispatch import check_layers, outputs_of
    from vbwmm_dask.io.writers.output import Output

    target = None if output is None else Output(output, overwrite, job.source.storage_options)
    outputs = outputs_of(target.location, dict.fromkeys(_IMAGES, "--output")) if target else []
    if target:
        check_layers(target, dict.fromkeys(_IMAGES, 0))
    with (
        job.started(outputs, [("--labels", labels)]) as (scene,),
        showing_progress(console.quiet, "write") as progress,
    ):
        import dask.array as da

        from vbwmm_dask.io.writers.images import write_images
        from vbwmm_dask.maps.scene_labels import labels_for

        everywhere = da.ones(scene.shape[:2], chunks=scene.data.chunks[:2], dtype="uint8")
        classes = everywhere if labels is None else labels_for(scene, labels, job.source.subset)
        options: dict[str, Any] = {"window": window, "filter": filter, "random_state": random_state}
        looks = vb.estimate_looks(scene, classes, progress=progress, **options)
        if target:
            write_images(looks[_IMAGES], target)
    # WMLC draws its groups from anywhere, so without classes it would measure their mixture.
    names = ["class", "class_ml", "class_tm", "class_wmlc", "n_windows", "n_pixels"]
    names = [name for name in names if labels is not None or name not in ("class", "class_wmlc")]
    keys, columns = [n.removeprefix("class_") for n in names], [looks[n].values for n in names]
    rows = [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)]
    if looks["class_ml"].isnull().all() and looks["class_tm"].notnull().any():
        console.report("The matrices are singular (fewer looks than channels), so only TM applies.")
    facts = looks.attrs | (rows[0] if labels is None else {"classes": rows})
    show(json_text(facts) if console.as_json else _text(rows))


def _text(rows: list[dict[str, Any]]) -> str:
    def cell(value: float) -> str:
        return f"{value:,}" if isinstance(value, Integral) else f"{value:.2f}".replace("nan", "-")

    header = [key.upper() if key in _ESTIMATORS else key.removeprefix("n_") for key in rows[0]]
    return table([header, *([cell(value) for value in row.values()] for row in rows)])
