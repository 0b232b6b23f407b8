"""All that a user's program can depend on, as a set of lines.

`python -m tests.public_surface` prints them, for a release's file in fixtures/surface.
"""

import inspect
import json
from contextlib import redirect_stdout
from dataclasses import fields, is_dataclass
from importlib import import_module
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory

import vbwmm_dask as vb
from vbwmm_dask.cli.main import build, run

DOCUMENTED_PATHS = [
    "api.classifier.Classifier",
    "api.evaluation.Scores",
    "views.accessor.Accessor",
    "core.progress.Step",
]
# The manual uses these without giving them an entry.
MENTIONED_PATHS = ["simulation.true_parameters", "simulation.TrueParameters"]


def surface(folder):
    """Commands run in `folder`, so that their JSON can be read."""
    lines = {*_commands(), *_json_keys(folder)}
    for name in vb.__all__:
        lines |= {*_described(name, getattr(vb, name))}
    for path in DOCUMENTED_PATHS + MENTIONED_PATHS:
        module, _, name = path.rpartition(".")
        lines |= {*_described(path, getattr(import_module(f"vbwmm_dask.{module}"), name))}
    return lines


def _described(name, value):
    yield name
    if inspect.isclass(value) and issubclass(value, Exception):
        yield from (f"{name} is a {base.__name__}" for base in value.__mro__[1:-2])
        return
    if callable(value):
        yield from _parameters(name, value)
    if inspect.isclass(value):
        members = {*dir(value), *(f.name for f in (fields(value) if is_dataclass(value) else ()))}
        for member in (member for member in members if not member.startswith("_")):
            yield f"{name}.{member}"
            if inspect.isroutine(method := getattr(value, member, None)):
                yield from _parameters(f"{name}.{member}", method)


def _parameters(name, function):
    required = []
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            yield f"{name}({parameter.kind.description})"
            continue
        if parameter.kind != parameter.KEYWORD_ONLY:
            yield f"{name}({parameter.name} at {place})"
        if parameter.default is parameter.empty:
            required.append(parameter.name)
        else:
            yield f"{name}({parameter.name}={parameter.default!r})"
    yield f"{name} requires ({', '.join(required)})"


def _commands():
    group = build()
    for name, command in {"": group, **group.commands}.items():
        for parameter in command.params:
            words = [*parameter.opts, *parameter.secondary_opts]
            is_option = parameter.param_type_name == "option"
            yield from (f"vbwmm {name} {word}" for word in (words if is_option else ["ARGUMENT"]))


def _json_keys(folder):
    scene, truth = vb.simulate(64, n_classes=2, field_size=32)
    vb.write_scene(scene, folder / "scene.zarr")
    vb.write_map(truth, folder / "truth.tif")
    (folder / "series").mkdir()
    for date in ("2020-01-01", "2020-02-01"):
        vb.write_scene(scene, folder / "series" / date)
    for line in (
        "classify {0}/scene.zarr -o {0}/map.tif",
        "info {0}/scene.zarr",
        "evaluate {0}/map.tif {0}/truth.tif",
        "enl {0}/scene.zarr --labels {0}/truth.tif",
        "compare {0}/scene.zarr --truth {0}/truth.tif --methods vbwmm",
        "fit {0}/scene.zarr -o {0}/model.json",
        "predict {0}/model.json {0}/scene.zarr -o {0}/again.tif",
        "info {0}/series",
        "classify {0}/series -o {0}/dates.tif --dates apart",
        "predict {0}/model.json {0}/series -o {0}/dates-again.tif",
    ):
        words = [word.format(folder) for word in line.split()]
        with redirect_stdout(StringIO()) as printed:
            assert run([*words, "--json"]) == 0
        yield from _keys(f"vbwmm {words[0]} --json ", json.loads(printed.getvalue()))


def _keys(route, node):
    if isinstance(node, list):
        for item in node:
            yield from _keys(route, item)
    elif isinstance(node, dict):
        for key, value in node.items():
            yield f"{route}.{key}"
            yield from _keys(f"{route}.{key}", value)


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        print("\n".join(sorted(surface(Path(scratch)))))  # noqa: T201
