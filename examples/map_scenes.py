"""Map any number of scenes with one legend, and add up each class's area.

    python examples/map_scenes.py maps/ north.tif middle.tif south.tif

The scenes may lie on different grids. To use a cluster, call `map_scenes` while a Client is active.
"""

import argparse
from pathlib import Path

import pandas as pd

import vbwmm_dask as vb


def map_scenes(paths: list[Path], folder: Path, n_classes: int | None = None) -> pd.DataFrame:
    """Write the model and a map of each scene. A second run makes only what is missing."""
    folder.mkdir(parents=True, exist_ok=True)
    saved = folder / "model.json"
    if not saved.exists():
        # Apart, scenes that happen to share a grid still get a map each.
        model = vb.VBWMM(n_classes=n_classes, dates="apart")
        model.fit(paths, checkpoint=folder / "state").save(saved)
    model, areas = vb.load(saved), []
    for number, path in enumerate(paths, 1):
        target = folder / f"{number}-{path.stem}.tif"
        if not target.exists():
            vb.write_map(model.predict(path), target)
        areas.append(vb.areas(target))
    return pd.concat(areas).groupby(["label", "name"])[["pixels", "hectares"]].sum(min_count=1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("scenes", type=Path, nargs="+")
    parser.add_argument("--classes", type=int)
    given = parser.parse_args()
    print(map_scenes(given.scenes, given.folder, given.classes))
