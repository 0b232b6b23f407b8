"""The `vbwmm` command. Commands import the library when they run, so that `--help` is quick."""

import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Annotated, Any

import typer

from vbwmm_dask.cli import errors, process
from vbwmm_dask.cli.commands.classify import classify
from vbwmm_dask.cli.commands.compare import compare
from vbwmm_dask.cli.commands.demo import demo
from vbwmm_dask.cli.commands.enl import enl
from vbwmm_dask.cli.commands.evaluate import evaluate
from vbwmm_dask.cli.commands.fit import fit
from vbwmm_dask.cli.commands.info import info
from vbwmm_dask.cli.commands.predict import predict
from vbwmm_dask.cli.commands.sample import sample
from vbwmm_dask.cli.commands.simulate import simulate
from vbwmm_dask.cli.commands.suggest import suggest
from vbwmm_dask.cli.groups import with_option_groups
from vbwmm_dask.cli.help import SectionedCommand
from vbwmm_dask.cli.messages import command_line, show, with_flags
from vbwmm_dask.core.version import __version__

COMMANDS: list[Callable[..., None]] = [
    classify,
    fit,
    predict,
    info,
    suggest,
    sample,
    evaluate,
    enl,
    compare,
    simulate,
    demo,
]
_REPORTED_PACKAGES = (
    "numpy scipy numba llvmlite dask distributed xarray pandas zarr fsspec s3fs h5py h5netcdf "
    "rasterio rioxarray pyproj pyogrio shapely matplotlib typer"
)


def _show_version(wanted: bool) -> None:
    if wanted:
        show(f"vbwmm-dask {__version__}\n{_environment()}")
        raise typer.Exit


def _environment() -> str:
    """What a bug report needs. Versions come from metadata, since importing takes seconds."""
    import platform
    from importlib import metadata

    lines = [f"Python {platform.python_version()} on {platform.platform()}"]
    for name in _REPORTED_PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            lines.append(f"{name} {metadata.version(name)}")
    return "\n".join(lines)


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the versions."),
    ] = False,
) -> None:
    """Unsupervised classification of polarimetric SAR scenes, on Dask."""


def build(name: str | None = None) -> Any:
    """The group of commands. If `name` is one of them, time is saved by leaving out the others."""
    settings = {"help_option_names": ["-h", "--help"], "max_content_width": 100}
    app = typer.Typer(add_completion=False, rich_markup_mode=None, context_settings=settings)
    app.callback()(_root)
    for command in [command for command in COMMANDS if command.__name__ == name] or COMMANDS:
        app.command(cls=SectionedCommand)(with_option_groups(command))
    return typer.main.get_command(app)


def run(arguments: Sequence[str]) -> int:
    """Run a command line, and return its exit status. Commands find its text in `context.obj`."""
    arguments = list(arguments) or ["--help"]
    group = build(arguments[0])
    parameters = getattr(group.commands.get(arguments[0]), "params", ())
    flags = {p.name: p.opts[0] for p in parameters if p.param_type_name == "option"}
    wording = partial(with_flags, flags=flags, typed=arguments)
    try:
        with (
            errors.plain_warnings(wording),
            group.make_context("vbwmm", [*arguments], obj=command_line(arguments)) as context,
        ):
            group.invoke(context)
        sys.stdout.flush()
    except typer.Exit as stop:
        return stop.exit_code
    except (Exception, KeyboardInterrupt) as error:
        return errors.explain(error, wording)
    return 0


def main() -> None:
    process.configure(sys.argv[1:])
    process.leave(run(sys.argv[1:]))


if __name__ == "__main__":
    main()
