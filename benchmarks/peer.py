"""Our whole command against PolSARpro's Wishart H/A/α classifiers, on a T3 folder and its tilings.

    python -m benchmarks.peer FLEVOLAND/T3 --polsarpro-bin DIR --polsarpro-python PYTHON

A peer runs only if its option or environment variable is set. Each takes a 5×5 boxcar and 10
iterations, and may use every core. We run with default options and compiled kernels.
"""

import compileall
import json
import os
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import vbwmm_dask as vb
from benchmarks.commands import VBWMM, parser_for, show_table, timed

WINDOW = 5
ITERATIONS = 10
Shape = tuple[int, int]
# Takes a scene, its shape and an empty folder. Gives the seconds and the number of classes.
Program = Callable[[Path, Shape, Path], tuple[float, int]]


def tile(scene: Path, times: int, target: Path) -> Shape:
    """Copy the planes as they are, repeated along both axes."""
    rows, cols = vb.open_scene(scene).shape[:2]
    target.mkdir()
    for plane in scene.glob("T*.bin"):
        values = np.fromfile(plane, "<f4").reshape(rows, cols)
        np.tile(values, (times, times)).tofile(target / plane.name)
    rows, cols = rows * times, cols * times
    config = {"Nrow": rows, "Ncol": cols, "PolarCase": "monostatic", "PolarType": "full"}
    entries = (f"{key}\n{value}\n" for key, value in config.items())
    (target / "config.txt").write_text("---------\n".join(entries))
    return rows, cols


def simulated(target: Path, side: int) -> Path:
    scene = vb.simulate(side, random_state=0)[0]
    vb.write_scene(scene.assign_attrs(basis="coherency"), target)
    return target


def ours(scene: Path, shape: Shape, out: Path) -> tuple[float, int]:
    run = timed([*VBWMM, "classify", scene, "-o", out / "map.tif", "--json"])
    return run.seconds, json.loads(run.stdout)["n_classes"]


def c_peer(programs: Path, scene: Path, shape: Shape, out: Path) -> tuple[float, int]:
    common = {"id": scene, "od": out, "iodf": "T3", "nwr": WINDOW, "nwc": WINDOW}
    common |= {"ofr": 0, "ofc": 0, "fnr": shape[0], "fnc": shape[1]}
    steps = {
        # Flags 3 to 5 ask for α, H and A.
        "h_a_alpha_decomposition": {f"fl{n}": int(3 <= n <= 5) for n in range(1, 10)},
        "wishart_h_a_alpha_classifier": {
            "hf": out / "entropy.bin",
            "af": out / "anisotropy.bin",
            "alf": out / "alpha.bin",
            "nit": ITERATIONS,
            "pct": 0,
            "bmp": 0,
            "co8": "unused",
            "co16": "unused",
        },
    }
    seconds = 0.0
    for name, own in steps.items():
        words = [word for key, value in (common | own).items() for word in (f"-{key}", value)]
        # These programs end with 1 whatever happens, so only the map shows that they worked.
        seconds += timed([programs / f"{name}.exe", *words], success=1).seconds
    return seconds, count_classes(out / f"wishart_H_A_alpha_class_{WINDOW}x{WINDOW}.bin", shape)


def python_peer(python: Path, scene: Path, shape: Shape, out: Path) -> tuple[float, int]:
    script, labels = Path(__file__).with_name("peer_python.py"), out / "labels.bin"
    run = timed([python, "-P", script, scene, labels, *shape, WINDOW, ITERATIONS])
    return run.seconds, count_classes(labels, shape)


def count_classes(path: Path, shape: Shape) -> int:
    """Fails unless the peer wrote a whole map."""
    return np.count_nonzero(np.unique(np.fromfile(path, "<f4").reshape(shape)))


def compare(
    programs: dict[str, Program], scene: Path, tilings: list[int]
) -> Iterator[list[object]]:
    for times in tilings:
        with tempfile.TemporaryDirectory() as folder:
            shape = tile(scene, times, Path(folder, "T3"))
            taken = []
            for name, program in programs.items():
                seconds, n_classes = program(
                    Path(folder, "T3"), shape, Path(tempfile.mkdtemp(dir=folder))
                )
                taken.append(seconds)
                size = f"{shape[0]}×{shape[1]}"
                yield [size, name, f"{seconds:.1f}", f"{seconds / taken[0]:.1f}", n_classes]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("scene", nargs="?", type=Path, help="a T3 folder; by default simulated")
    parser.add_argument("--tiles", nargs="+", type=int, default=[1, 4])
    for name, meaning in {
        "bin": "the folder of PolSARpro's data_process_sngl programs",
        "python": "an interpreter that has ESA's polsarpro package",
    }.items():
        variable = f"POLSARPRO_{name.upper()}"
        default, text = os.environ.get(variable) or None, f"{meaning} (${variable})"
        parser.add_argument(f"--polsarpro-{name}", type=Path, default=default, help=text)
    options = parser.parse_args()

    programs: dict[str, Program] = {"vbwmm": ours}
    for name, peer, path in [
        ("PolSARpro, C", c_peer, options.polsarpro_bin),
        ("PolSARpro, Python", python_peer, options.polsarpro_python),
    ]:
        if path is None:
            print(f"{name} was not given, and is left out.")
        elif not path.exists():
            parser.error(f"{path} does not exist")
        else:
            programs[name] = partial(peer, path)
    header = ["Pixels", "Program", "Time, s", "Against vbwmm", "Classes"]
    with tempfile.TemporaryDirectory() as folder:
        scene = options.scene or simulated(Path(folder, "T3"), 64 if options.toy else 1024)
        if not options.toy:
            # pip compiles an installed package's modules, and a first run its kernels.
            compileall.compile_dir(Path(vb.__file__).parent, quiet=1)
            ours(scene, (0, 0), Path(folder))
        tilings = [2] if options.toy else options.tiles
        show_table("Whole commands", header, compare(programs, scene, tilings))


if __name__ == "__main__":
    main()
