"""Wishart H/A/α by ESA's Python PolSARpro. peer.py runs this with that package's interpreter."""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from polsarpro.classification import wishart_h_a_alpha

folder, output, rows, cols, window, iterations = sys.argv[1:]


def plane(name: str) -> np.ndarray:
    return np.fromfile(Path(folder, f"T{name}.bin"), "<f4").reshape(int(rows), int(cols))


elements = {name: plane(name) for name in ("11", "22", "33")}
elements |= {n: plane(f"{n}_real") + 1j * plane(f"{n}_imag") for n in ("12", "13", "23")}
scene = xr.Dataset(
    {f"m{name}": (("y", "x"), values) for name, values in elements.items()},
    {"y": np.arange(int(rows)), "x": np.arange(int(cols))},
    {"poltype": "T3", "description": "Coherency matrix"},
)
# The chunks of the package's own reader for these folders, which its wheel leaves out.
result = wishart_h_a_alpha(scene.chunk(512), [int(window)] * 2, max_iter=int(iterations))
result["wishart_h_a_alpha_class"].values.astype("<f4").tofile(output)
