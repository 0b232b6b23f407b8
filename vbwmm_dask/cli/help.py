"""`--help` as plain text in sections. Importing rich for it would double the time it takes."""

from collections import defaultdict
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from vbwmm_dask.cli.messages import show

ADVANCED_PANELS = (
    "Other methods",
    "Priors",
    "Search and convergence",
    "Only for standard-wishart and relaxed-wishart",
)


def _show_all(ctx: typer.Context, wanted: bool | None) -> None:
    if wanted:
        ctx.meta["help_all"] = True
        show(ctx.get_help())
        raise typer.Exit


_LONGER = "Also list the priors, the search's options and other methods."
HelpAll = Annotated[
    bool | None, typer.Option("--help-all", callback=_show_all, is_eager=True, help=_LONGER)
]


class SectionedCommand(TyperCommand):
    """`--help` leaves out the advanced panels, and `--help-all` has them too."""

    def arguments(self) -> list[Any]:
        return [p for p in self.params if p.param_type_name == "argument"]

    def sections(self, ctx: Any) -> dict[str, list[tuple[str, str]]]:
        """Under each title, the parameters as they are typed and their help."""
        found = defaultdict(list)
        for argument in self.arguments():
            default = "" if argument.required else f"  [default: {argument.default}]"
            found["Arguments"].append((_name_of(argument), (argument.help or "") + default))
        for option in self.get_params(ctx):
            if option.param_type_name == "option" and (record := option.get_help_record(ctx)):
                found[getattr(option, "rich_help_panel", None) or "Options"].append(record)
        return found

    def format_options(self, ctx: Any, formatter: Any) -> None:
        for title, records in self.sections(ctx).items():
            if title not in ADVANCED_PANELS or ctx.meta.get("help_all"):
                with formatter.section(title):
                    formatter.write_dl(records)

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        pieces = [_name_of(a) if a.required else f"[{_name_of(a)}]" for a in self.arguments()]
        for option in self.params:
            if option.required and option.param_type_name == "option":
                pieces += [min(option.opts, key=len), _name_of(option)]
        return [*pieces, "[OPTIONS]"]


def _name_of(parameter: Any) -> str:
    return parameter.metavar or parameter.name.upper()
