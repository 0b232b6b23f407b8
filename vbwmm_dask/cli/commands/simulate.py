"""`vbwmm simulate`."""

from pathlib import Path
from typing import Annotated

from vbwmm_dask.cli.console import Console
from vbwmm_dask.cli.messages import one_line, say
from vbwmm_dask.cli.options import (
    ClusterOptions,
    Overwrite,
    Quiet,
    StorageOption,
    check_chunks,
    not_empty,
    output_option,
    panel,
    parse_pair,
    parse_storage_options,
)
from vbwmm_dask.core.errors import InputError
from vbwmm_dask.io.storage.files import without_secrets

_scene = panel("Scene")


def simulate(
    *,
    output: Annotated[
        str,
        output_option(
            "--output -o",
            "SCENE",
            "A PolSARpro folder, or a name ending in .zarr.",
            callback=not_empty,
        ),
    ],
    truth: Annotated[
        str | None,
        output_option("--truth", "MAP", "The true map: .tif, .zarr or .nc.", "SCENE_truth.tif"),
    ] = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    shape: Annotated[
        str, _scene("--size", "ROWS,COLS", "The size; one number gives a square.")
    ] = "512,512",
    n_classes: Annotated[
        int | None, _scene("--classes", "N", "How many classes.", "6, or as many as are listed")
    ] = None,
    looks: Annotated[
        str, _scene("--looks", "X,...", "The looks of all classes, or of each.")
    ] = "8",
    texture: Annotated[
        str | None, _scene("--texture", "X,...", "λ of all or each; less is rougher, inf is none.")
    ] = None,
    dim: Annotated[int, _scene("--dim", "N", "The matrix size, from 1 to 4.")] = 3,
    intensity: Annotated[bool, _scene("--intensity", None, "Intensities without phase.")] = False,
    field_size: Annotated[
        float, _scene("--field-size", "X", "About how many pixels a field is across.")
    ] = 64,
    rare_share: Annotated[
        float, _scene("--rare-share", "X", "Make the last class small objects with this share.")
    ] = 0,
    random_state: Annotated[int, _scene("--seed", "N", "The same seed gives the same scene.")] = 0,
    chunks: Annotated[int | None, _scene("--chunks", "N", "The side of a block.", "1024")] = None,
    storage_option: StorageOption = None,
    cluster: ClusterOptions,
) -> None:
    """Write a simulated scene of any size, and its true map."""
    from vbwmm_dask.io.storage.clashes import check_clashes
    from vbwmm_dask.io.writers import check_output, check_scene_output, write_map, write_scene

    size, storage = parse_pair("--size", shape), parse_storage_options(storage_option)
    check_chunks(chunks)
    check_scene_output(output, overwrite, storage_options=storage)
    truth = truth or _truth_beside(output)
    # A PolSARpro folder may hold other files. A store may not.
    if Path(output).suffix.lower() == ".zarr" or Path(output) == Path(truth):
        check_clashes([("--output", output), ("--truth", truth)])
    check_output(truth, overwrite, shape=size, storage_options=storage)

    with cluster.connect(), Console(quiet=quiet).progress() as progress:
        from vbwmm_dask import simulation

        scene, labels = simulation.simulate(
            size,
            n_classes=n_classes,
            looks=_numbers("--looks", looks),
            dim=dim,
            texture=None if texture is None else _numbers("--texture", texture),
            intensity=intensity,
            field_size=field_size,
            rare_share=rare_share,
            chunks=chunks,
            random_state=random_state,
        )
        for write, array, path in ((write_scene, scene, output), (write_map, labels, truth)):
            write(
                array,
                path,
                overwrite=overwrite,
                progress=None if quiet else progress,
                storage_options=storage,
            )
    if not quiet:
        say(one_line(f"Wrote {without_secrets(output)} and {without_secrets(truth)}."))


def _truth_beside(scene: str) -> str:
    if "://" in scene:
        return without_secrets(scene).rstrip("/").removesuffix(".zarr") + "_truth.zarr"
    path = Path(scene)
    if path.name in ("", ".."):
        return str(path / "truth.tif")
    return str(path.with_name(path.name.removesuffix(".zarr") + "_truth.tif"))


def _numbers(flag: str, text: str) -> float | list[float]:
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} is {text!r}. Give a number, or several with commas.") from None
    return values if len(values) > 1 else values[0]
