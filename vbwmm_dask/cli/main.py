"""The `vbwmm` command. Commands import the library when they run, so that `--help` is quick."""

import sys
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from vbwmm_dask.cli import errors, process
from vbwmm_dask.cli.classify import classify
from vbwmm_dask.cli.groups import with_option_groups
from vbwmm_dask.cli.messages import show, with_flags
from vbwmm_dask.core.version import __version__

COMMANDS = (classify,)


def _show_version(wanted: bool) -> None:
    if wanted:
        show(f"vbwmm-dask {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Unsupervised classification of polarimetric SAR scenes, on Dask."""


def build() -> Any:
    """The group of all commands."""
    app = typer.Typer(
        add_completion=False, context_settings={"help_option_names": ["-h", "--help"]}
    )
    app.callback()(_root)
    for command in COMMANDS:
        app.command()(with_option_groups(command))
    return typer.main.get_command(app)


def run(arguments: Sequence[str]) -> int:
    """Run a command line, and return its exit status."""
    group = build()
    command = group.commands.get(arguments[0]) if arguments else None
    options = [p for p in command.params if p.opts[0].startswith("--")] if command else []
    flags = {option.name: option.opts[0] for option in options}

    def wording(message: str) -> str:
        return with_flags(message, flags, arguments)

    try:
        with (
            errors.plain_warnings(wording),
            group.make_context("vbwmm", list(arguments) or ["--help"]) as context,
        ):
            group.invoke(context)
        sys.stdout.flush()
    except typer.Exit as stop:
        return stop.exit_code
    except (Exception, KeyboardInterrupt) as error:
        return errors.explain(error, wording)
    return 0


def main() -> None:
    process.configure()
    sys.exit(run(sys.argv[1:]))


if __name__ == "__main__":
    main()
