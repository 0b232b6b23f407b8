"""The flags agree with the library, and docs/commands.md with the flags.

`python tests/cli/test_reference.py` rewrites the page's tables.
"""

import re
import shlex
from dataclasses import fields
from pathlib import Path

import pytest
import typer

from vbwmm_dask.classifiers.methods import METHODS
from vbwmm_dask.cli.main import build, run

PAGE = Path(__file__).parents[2] / "docs" / "commands.md"
COMMANDS = build().commands
OPTIONS = {option.name: option for option in COMMANDS["classify"].params}
SHARED = ("Scene", "Cluster")
GENERATED = re.compile(r"<!-- options: (\w+) -->\n.*?<!-- end -->", re.DOTALL)


def sections_of(name):
    return COMMANDS[name].sections(typer.Context(COMMANDS[name], help_option_names=[]))


def markdown_table(title, records):
    rows = [f"| {title} | Meaning | Default |", "|---|---|---|"]
    for typed, text in records:
        meaning, default = re.fullmatch(r"(.*?)(?:  \[(?:default: )?\(?(.*?)\)?\])?", text).groups(
            ""
        )
        meaning = re.sub(r"(?<!\S)--[a-z][\w-]+", r"`\g<0>`", meaning)
        cells = (f"`{typed}`", meaning, default)
        rows.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
    return "\n".join(rows)


def reference_for(name):
    shared = {title: sections_of("classify")[title] for title in SHARED}
    if name in shared:
        return markdown_table("Option", shared[name])
    sections = sections_of(name)
    common = [title for title in shared if sections.get(title) == shared[title]]
    parts = [f"`vbwmm {name} {' '.join(COMMANDS[name].collect_usage_pieces(None))}`"]
    parts += [markdown_table(t, records) for t, records in sections.items() if t not in common]
    if common:
        links = (f"[{title.lower()} options](#{title.lower()}-options)" for title in common)
        parts.append(f"It also takes the {' and the '.join(links)}.")
    return "\n\n".join(parts)


def regenerated(page):
    return GENERATED.sub(
        lambda m: f"<!-- options: {m[1]} -->\n\n{reference_for(m[1])}\n\n<!-- end -->", page
    )


def test_the_page_lists_every_command_and_option():
    page = PAGE.read_text(encoding="utf-8")
    assert set(GENERATED.findall(page)) == {*COMMANDS, *SHARED}
    assert page == regenerated(page), "run: python tests/cli/test_reference.py"


def test_the_examples_on_the_page_parse():
    examples = re.findall(r"^vbwmm (.*)", PAGE.read_text(encoding="utf-8"), re.MULTILINE)
    assert len(examples) >= len(COMMANDS)
    for name, *words in map(shlex.split, examples):
        COMMANDS[name].make_context(name, words)


@pytest.mark.parametrize("name", ["classify", "fit"])
def test_the_longer_help_has_what_the_main_one_leaves_out(name, capsys):
    listed = []
    for flag in ("--help", "--help-all"):
        assert run([name, flag]) == 0
        listed.append({*re.findall(r"--[\w-]+", capsys.readouterr().out)})
    assert {"--classes", "--dates", "--help-all"} <= listed[0]
    assert not {"--alpha0", "--tol", "--method", "--confidence-level"} & listed[0]
    assert {option.opts[0] for option in COMMANDS[name].params[1:]} - listed[1] <= {"paths"}


@pytest.mark.parametrize("name", METHODS)
def test_every_option_of_a_method_is_a_flag_that_states_its_default(name):
    method = METHODS[name]
    assert re.search(rf"(?<![\w-]){name}\b", OPTIONS["method"].help)
    assert set(method.options) <= set(OPTIONS)
    context = typer.Context(COMMANDS["classify"])
    for field in fields(method.estimator):
        if field.name in method.options and field.default is not None:
            stated = OPTIONS[field.name].get_help_record(context)[1].partition("[default: ")[2]
            if isinstance(field.default, bool):
                assert (stated == "on]") == field.default, field.name
            else:
                assert str(field.default).removesuffix(".0") in re.split(r"[ ;\]]", stated)


if __name__ == "__main__":
    PAGE.write_text(regenerated(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
