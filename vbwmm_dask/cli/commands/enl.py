"""`vbwmm enl`."""

from typing import TYPE_CHECKING, Annotated, Any

from vbwmm_dask.cli.console import Console
from vbwmm_dask.cli.messages import show, show_json, table
from vbwmm_dask.cli.options import (
    ClusterOptions,
    Overwrite,
    SceneOptions,
    output_option,
    panel,
)
from vbwmm_dask.core.progress import reporting

if TYPE_CHECKING:
    import xarray as xr

_estimate = panel("Estimation")
_IMAGES = ["ml", "tm"]
_ESTIMATORS = ("ml", "tm", "wmlc")


def enl(
    *,
    labels: Annotated[
        str | None,
        _estimate("--labels", "LABELS", "A map or ground truth: estimate each class on its own."),
    ] = None,
    window: Annotated[
        int, _estimate("--window", "N", "The sliding window's side.", show_default=True)
    ] = 5,
    filter: Annotated[
        str,
        _estimate(
            "--filter", "FILTER", "none, auto, boxcar:N or refined-lee:N.", show_default=True
        ),
    ] = "none",
    random_state: Annotated[
        int, _estimate("--seed", "N", "The seed of WMLC's random groups.", show_default=True)
    ] = 0,
    output: Annotated[
        str | None,
        output_option(
            "--output -o", "IMAGES", "Write the images to X.zarr, X.nc, or X_ml.tif and X_tm.tif."
        ),
    ] = None,
    overwrite: Overwrite = False,
    console: Console,
    source: SceneOptions,
    cluster: ClusterOptions,
) -> None:
    """Estimate the equivalent number of looks, of the scene or of each class."""
    import dask.array as da

    from vbwmm_dask.analysis.enl import estimate_looks
    from vbwmm_dask.io.storage.clashes import check_clashes, inputs_of
    from vbwmm_dask.io.writers.dispatch import outputs_of
    from vbwmm_dask.io.writers.images import check_images_output, write_images
    from vbwmm_dask.io.writers.output import Output
    from vbwmm_dask.maps.scene_labels import labels_for

    target = None if output is None else Output(output, overwrite, source.storage_options)
    outputs = outputs_of(target.location, dict.fromkeys(_IMAGES, "--output")) if target else []
    check_clashes(outputs, [*inputs_of(source.paths), ("--labels", labels)])
    if target:
        check_images_output(target, _IMAGES)
    scene = source.open()
    check_clashes(outputs, inputs_of(source.paths, scene))
    if labels is None:
        classes = da.ones(scene.shape[:2], chunks=scene.data.chunks[:2], dtype="uint8")
    else:
        classes = labels_for(scene, labels, source.subset)
    with cluster.connect(), console.progress() as progress:
        looks = estimate_looks(
            scene,
            classes,
            window=window,
            filter=filter,
            random_state=random_state,
            progress=progress,
        )
        if target:
            with reporting("write", progress):
                write_images(looks[_IMAGES], target)
    rows = _rows(looks, by_class=labels is not None)
    if looks["class_ml"].isnull().all() and looks["class_tm"].notnull().any():
        console.report("The matrices are singular (fewer looks than channels), so only TM applies.")
    if console.as_json:
        facts = {"filter": looks.attrs["filter"], "window": window}
        show_json(facts | ({"classes": rows} if labels is not None else rows[0]))
    else:
        show(_text(rows))


def _rows(looks: "xr.Dataset", by_class: bool) -> list[dict[str, Any]]:
    # WMLC draws its groups from anywhere, so without classes it would measure their mixture.
    columns = {name: f"class_{name}" for name in _ESTIMATORS if by_class or name != "wmlc"}
    columns = {"class": "class"} | columns if by_class else columns
    columns |= {"n_windows": "n_windows", "n_pixels": "n_pixels"}
    return [
        {key: looks[name].values[row].item() for key, name in columns.items()}
        for row in range(looks.sizes["class"])
    ]


def _text(rows: list[dict[str, Any]]) -> str:
    def cell(value: float) -> str:
        return f"{value:,}" if isinstance(value, int) else f"{value:.2f}".replace("nan", "-")

    header = [key.upper() if key in _ESTIMATORS else key.removeprefix("n_") for key in rows[0]]
    return table([header, *([cell(value) for value in row.values()] for row in rows)])
