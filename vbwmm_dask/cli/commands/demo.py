"""`vbwmm demo`."""

import re
from pathlib import Path
from typing import Annotated

import typer

from vbwmm_dask.cli.console import showing_progress
from vbwmm_dask.cli.messages import one_line, show, table
from vbwmm_dask.cli.options import OVERWRITE, QUIET
from vbwmm_dask.core.errors import InputError

_SHAPE = (480, 640)
_LOOKS = (4, 5, 6.5, 8, 12, 16)


def demo(
    folder: Annotated[
        Path, typer.Argument(metavar="FOLDER", help="Where the files go. It is made if need be.")
    ] = Path("demo"),
    overwrite: bool = OVERWRITE,
    quiet: bool = QUIET,
) -> None:
    """Simulate a scene, classify it, and write a map and a picture."""
    import vbwmm_dask as vb
    from vbwmm_dask.io.storage.atomic import check_target
    from vbwmm_dask.io.storage.files import expanded, explained
    from vbwmm_dask.io.writers import check_output, check_scene_output

    if re.match(r"\w\w+:/", str(folder)):
        raise InputError("The demo writes to a folder on this machine, not to a URL.")
    folder = expanded(folder)
    scene_path, truth_path, map_path, picture = (
        folder / name for name in ("scene", "truth.tif", "map.tif", "overview.png")
    )
    with explained(InputError, f"The folder {folder} cannot be made", "Choose another one."):
        folder.mkdir(parents=True, exist_ok=True)
    check_output(map_path, overwrite)
    check_output(truth_path, overwrite)
    check_scene_output(scene_path, overwrite)
    check_target(picture, overwrite)

    from vbwmm_dask.views.plots import save_overview

    with showing_progress(quiet) as progress:
        simulated, truth = vb.simulate(_SHAPE, looks=_LOOKS)
        vb.write_scene(simulated, scene_path, overwrite=overwrite)
        vb.write_map(truth, truth_path, overwrite=overwrite)
        scene = vb.open_scene(scene_path)
        model = vb.VBWMM().fit(scene, progress=progress)
        labels = model.predict(scene).compute()
        vb.write_map(labels, map_path, overwrite=overwrite)
        save_overview(picture, scene, labels, overwrite=overwrite)

    scores = vb.evaluate(labels, truth)
    looks = [
        (label, _LOOKS[true_class - 1], f"{model.looks_[label - 1]:.2f}")
        for label, true_class in scores.matching.items()
    ]
    show(f"Simulated {len(_LOOKS)} classes, and found {model.n_classes_}.")
    show(table([("Label", "True looks", "Estimated"), *looks]))
    show(f"Accuracy: {scores.accuracy:.2%}")
    show(one_line(f"The map is {map_path}, and the picture {picture}."))
