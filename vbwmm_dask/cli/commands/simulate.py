"""`vbwmm simulate`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import vbwmm_dask as vb
from vbwmm_dask.cli import options
from vbwmm_dask.cli.cluster import ClusterOptions
from vbwmm_dask.cli.console import showing_progress
from vbwmm_dask.cli.messages import one_line, say
from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.urls import without_secrets
from vbwmm_dask.io.storage.clashes import check_clashes

_scene = options.panel("Scene")


@dataclass(frozen=True)
class Simulation:
    """The keywords of `simulate`, with the size and the lists of numbers still as text."""

    shape: str = _scene("--size", "ROWS,COLS", "One number gives a square.", value="512,512")
    n_classes: int | None = _scene(
        "--classes", "N", "How many classes.", "6, or as many as are listed"
    )
    looks: str = _scene("--looks", "X,...", "The looks of all classes, or each.", value="8")
    texture: str | None = _scene(
        "--texture", "X,...", "The G⁰ texture λ of all or each; inf is none."
    )
    dim: int = _scene("--dim", "N", "The matrix size, from 1 to 4.", value=3)
    intensity: bool = _scene("--intensity", None, "Intensities without phase.", value=False)
    field_size: float = _scene("--field-size", "X", "A field's width in pixels.", value=64)
    rare_share: float = _scene(
        "--rare-share", "X", "Make the last class small targets with this share.", value=0
    )
    random_state: int = _scene("--seed", "N", "The same seed gives the same scene.", value=0)
    chunks: int | None = options.CHUNKS


def simulate(
    *,
    output: Annotated[str, options.output_path("SCENE", "A PolSARpro folder, or a .zarr store.")],
    truth: str | None = options.output_option(
        "--truth", "MAP", "A .tif, .zarr or .nc map.", "SCENE_truth.tif"
    ),
    overwrite: bool = options.OVERWRITE,
    quiet: bool = options.QUIET,
    wanted: Simulation,
    storage_option: list[str] | None = options.STORAGE,
    cluster: ClusterOptions,
) -> None:
    """Write a simulated scene of any size, and its true map."""
    from vbwmm_dask.io.writers import check_output, check_scene_output

    size = options.parse_pair("--size", wanted.shape)
    storage = options.parse_storage_options(storage_option)
    check_scene_output(output, overwrite, storage_options=storage)
    truth = truth or _truth_beside(output)
    # A PolSARpro folder may hold other files. A store may not.
    if Path(output).suffix.lower() == ".zarr" or Path(output) == Path(truth):
        check_clashes([("--output", output), ("--truth", truth)])
    check_output(truth, overwrite, shape=size, storage_options=storage)

    looks, texture = _numbers("--looks", wanted.looks), _numbers("--texture", wanted.texture)
    parsed: dict[str, Any] = {"shape": size, "looks": looks, "texture": texture}
    with cluster.connect(), showing_progress(quiet, "write"):
        scene, labels = vb.simulate(**vars(wanted) | parsed)
        vb.write_scene(scene, output, overwrite=overwrite, storage_options=storage)
        vb.write_map(labels, truth, overwrite=overwrite, storage_options=storage)
    if not quiet:
        say(f"Wrote {one_line(output)} and {one_line(truth)}.")


def _truth_beside(scene: str) -> str:
    if "://" in scene:
        return without_secrets(scene).rstrip("/").removesuffix(".zarr") + "_truth.zarr"
    path = Path(scene)
    if path.name in ("", ".."):
        return str(path / "truth.tif")
    return str(path.with_name(path.name.removesuffix(".zarr") + "_truth.tif"))


def _numbers(flag: str, text: str | None) -> float | list[float] | None:
    if text is None:
        return None
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} is {text!r}. Give a number, or several with commas.") from None
    return values if len(values) > 1 else values[0]
