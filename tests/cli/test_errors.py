import errno
import shutil
from pathlib import Path

import pytest

import vbwmm_dask as vb
from vbwmm_dask.cli.messages import command_line, one_line, with_flags
from vbwmm_dask.cli.options import parse_storage_options
from vbwmm_dask.io.readers.cropped import Cropped


@pytest.fixture
def no_fit(monkeypatch):
    monkeypatch.setattr(vb.VBWMM, "fit", lambda *_, **__: pytest.fail("the fit was started"))


@pytest.mark.usefixtures("no_fit")
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--clases 3", "--classes"),
        ("--classes three", "--classes"),
        ("--classes 256", "--classes is 256"),
        ("--window 4", "--window is 4"),
        ("--tol nan", "--tol is nan"),
        ("--seed -1", "--seed is -1"),
        ("--fixed-looks many", "--fixed-looks is 'many'"),
        ("--filter lee", "--filter 'lee'"),
        ("--method kmeans", "--method 'kmeans'"),
        ("--method h-alpha-wishart --texture", "no option --texture"),
        ("--method standard-wishart --classes 3", "no option --classes"),
        ("--subsample 500", "no option --subsample"),
        ("--scale bel", "--scale 'bel'"),
        ("--scale db", "with --bands"),
        ("--subset 0:999,0:9", "outside the scene"),
        ("--multilook 2,0", "--multilook"),
        ("--multilook 999,1", "--multilook"),
        ("--chunks 0", "--chunks"),
        ("--workers 0", "--workers"),
        ("--memory-limit lots", "--memory-limit"),
        ("--storage-option anon", "KEY=VALUE"),
        ("--output=", "the path is empty"),
        ("second-scene", "Give one scene"),
        ("-o map.png", "map.png names no map format"),
        ("-o nowhere/map.tif", "nowhere does not exist"),
        ("--report nowhere/r.html", "nowhere does not exist"),
        ("--save-model . --overwrite", "--save-model"),
        ("--save-model ./map.tif", "clashes with --save-model"),
        ("--save-model same --report same", "clashes with --report"),
        ("--confidence --report map_confidence.tif", "clashes with --report"),
        ("--checkpoint map.tif", "clashes with --checkpoint"),
        ("--checkpoint . --save-model checkpoint.json", "clashes with --checkpoint"),
        ("-o map.zarr --report map.zarr/r.html", "clashes with --report"),
    ],
)
def test_bad_options_are_refused_before_the_fit(vbwmm, fields, flags, cause):
    assert cause in vbwmm.refuses("classify", fields, "-o", "map.tif", *flags.split())
    assert not any(Path().iterdir())


@pytest.mark.usefixtures("no_fit")
@pytest.mark.parametrize("name", ["map.tif", "map_probability.tif", "model.json", "r.html"])
def test_an_existing_output_stays(vbwmm, fields, name):
    Path(name).write_text("mine")
    outputs = (
        "-o",
        "map.tif",
        "--probabilities",
        "--save-model",
        "model.json",
        "--report",
        "r.html",
    )
    line = vbwmm.refuses("classify", fields, *outputs)
    assert line == f"Error: {name} exists. Pass --overwrite or choose another name."
    assert Path(name).read_text() == "mine"


@pytest.mark.usefixtures("no_fit")
@pytest.mark.parametrize(
    "words",
    [
        "scene.zarr -o scene.zarr",
        "scene.zarr -o link.zarr",
        "scene.zarr -o scene.zarr/map.tif",
        "C3 -o map.tif --save-model C3/C22.bin",
    ],
)
def test_not_even_overwrite_replaces_the_scene(vbwmm, fields, words):
    shutil.copytree(fields, "C3")
    vb.write_scene(vb.open_scene(fields, subset="0:9,0:9"), "scene.zarr")
    Path("link.zarr").symlink_to("scene.zarr")
    assert "would write over the scene" in vbwmm.refuses("classify", *words.split(), "--overwrite")


@pytest.mark.parametrize(("command", "output"), [("enl", "out.nc"), ("compare", "out.png")])
def test_other_commands_spare_the_files_of_the_scene_too(vbwmm, fields, command, output):
    shutil.copytree(fields, "C3")
    Path("C3/C22.bin").rename(output)
    Path("C3/C22.bin").symlink_to(Path(output).absolute())
    assert "would write over the scene" in vbwmm.refuses(command, "C3", "-o", output, "--overwrite")


@pytest.mark.parametrize(
    ("words", "cause"),
    [("clasify", "'classify'"), ("classify", "SCENE"), ("classify T3", "--output")],
)
def test_a_usage_error_points_to_the_help(vbwmm, words, cause):
    result = vbwmm.run(*words.split())
    assert result.status == 2
    assert cause in result.err
    assert result.err.endswith("--help'.\n")
    assert result.err.count("\n") == 1


@pytest.mark.parametrize("name", ["[bold]T3[/red]", "max_iter", "runs/n_classes/max_iter.tif"])
def test_a_file_name_is_shown_as_it_is(vbwmm, name):
    assert vbwmm.refuses("classify", name, "-o", "map.tif").startswith(f"Error: {name} does not")


def test_a_truncated_element_is_named(vbwmm, fields):
    shutil.copytree(fields, "C3")
    Path("C3/C22.bin").write_bytes(b"\0" * 400)
    assert "C22.bin" in vbwmm.refuses("info", "C3")


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (OSError(errno.EIO, "Input/output error", "C11.bin"), "C11.bin: Input/output error."),
        (MemoryError(), "Pass a smaller --chunks"),
        (KeyError("a\nb"), "Unexpected KeyError"),
    ],
)
def test_an_error_inside_a_task_is_one_line(vbwmm, fields, monkeypatch, error, expected):
    def fail(*_):
        raise error

    monkeypatch.setattr(Cropped, "read", fail)
    command = ("classify", fields, "-o", "map.tif", "--subset", "0:99,0:99", "-q")
    assert expected in vbwmm.refuses(*command)
    assert not any(Path().iterdir())
    monkeypatch.setenv("VBWMM_DEBUG", "1")
    with pytest.raises(type(error)):
        vbwmm.run(*command)


def test_plain_words_do_not_become_flags():
    flags = {"window": "--window", "scale": "--scale", "n_classes": "--classes"}
    message = "The window is wide, at this scale, in /data/n_classes and n_classes.tif."
    assert with_flags(message, flags) == message
    assert with_flags("Lower n_classes.", flags) == "Lower --classes."


def test_a_message_cannot_steer_the_terminal():
    assert one_line("a\x1b[2Jb\n  c\r") == r"a\x1b[2Jb c"


def test_the_recorded_command_has_no_secrets():
    words = ["classify", "https://me:pw@host/a b.zarr?sig=pw", "--storage-option", "key=pw"]
    assert command_line(words) == "vbwmm classify 'https://host/a b.zarr' --storage-option key=..."


def test_storage_options_are_text_unless_they_are_switches_or_objects():
    settings = ["anon=True", "key=0123", "secret=a=b", 'client_kwargs={"region_name": "eu"}']
    assert parse_storage_options(settings) == {
        "anon": True,
        "key": "0123",
        "secret": "a=b",
        "client_kwargs": {"region_name": "eu"},
    }
