"""The report, mostly as headless Chromium shows it."""

import io
import re
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.colors import to_rgb
from PIL import Image
from scipy.ndimage import binary_erosion

import vbwmm_dask as vb
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.io.writers.maps import map_stack
from vbwmm_dask.io.writers.streaming import count_areas
from vbwmm_dask.maps.colours import TYPICAL
from vbwmm_dask.maps.mechanisms import SURFACE
from vbwmm_dask.views import decimation
from vbwmm_dask.views.decimation import MAX_SIDE
from vbwmm_dask.views.overview import Overview

LAPTOP = {"width": 1400, "height": 900}
QUIET_BROWSER = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET_BROWSER)


@pytest.fixture(scope="module")
def tab(browser):
    page = browser.new_page(viewport=LAPTOP)
    page.set_default_timeout(120_000)
    return page


@pytest.fixture
def show(tab, report, tmp_path):
    """Open the usual report, or write another. It must raise no error, and load only itself."""
    errors, requests = [], []
    listeners = {
        "pageerror": lambda error: errors.append(error),
        "console": lambda message: errors.append(message.text),
        "request": lambda request: requests.append(request.url),
    }
    for event, listener in listeners.items():
        tab.on(event, listener)

    def show(*arguments, **options):
        path = tmp_path / "report.html"
        if arguments:
            vb.write_report(path, *arguments, overwrite=True, **options)
        else:
            shutil.copy(report, path)
        tab.goto(path.as_uri())
        tab.wait_for_selector(".ready")
        assert tab.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
        return tab

    yield show
    tab.evaluate("localStorage.clear()")
    tab.set_viewport_size(LAPTOP)
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    assert errors == []
    own = (tmp_path / "report.html").as_uri()
    assert {url for url in requests if not url.startswith("data:")} == {own}


@pytest.fixture(scope="module")
def report(model, scene, labels, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    vb.write_report(path, model, scene, labels)
    return path


def on_screen(page, shape):
    """The colours where the whole map lies, without the tools and pins over it."""
    box = page.locator("#swipe").bounding_box()
    height = box["width"] * shape[0] / shape[1]
    box |= {"y": (box["height"] - height) / 2, "height": height}
    shot = page.screenshot(clip=box, style=".tools, #pins { display: none }")
    image = Image.open(io.BytesIO(shot)).convert("RGB")
    return np.asarray(image.resize(shape[::-1], Image.Resampling.NEAREST))


def labels_on_screen(page, labels):
    """The label whose colour the screen has at each pixel of the map, or else 0."""
    rgb = on_screen(page, labels.shape)
    palette = np.round([np.multiply(to_rgb(c), 255) for c in labels.flag_colors.split()])
    return (rgb[:, :, None] == palette).all(axis=-1) @ np.arange(1, len(palette) + 1)


def test_dragging_swipes_between_scene_and_map(show, model, scene, labels):
    page = show(model, scene)
    page.uncheck("#show-pins")
    box = page.locator("#swipe").bounding_box()
    assert page.locator("#map").bounding_box()["width"] > 1000
    page.mouse.move(box["x"] + 0.4 * box["width"], box["y"] + 100)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.75 * box["width"], box["y"] + 100)
    page.mouse.up()
    seen = labels_on_screen(page, labels)
    assert not seen[:, :90].any()
    np.testing.assert_array_equal(seen[:, 102:], labels[:, 102:])


def test_a_row_highlights_its_class(show, labels):
    page = show()
    before = labels_on_screen(page, labels)
    page.hover("#table tr[data-label='2'] td")
    np.testing.assert_array_equal(labels_on_screen(page, labels), labels.where(labels == 2, 0))
    page.click("#table tr[data-label='3'] td")
    page.mouse.move(0, 0)
    np.testing.assert_array_equal(labels_on_screen(page, labels), labels.where(labels == 3, 0))
    page.keyboard.press("Escape")
    np.testing.assert_array_equal(labels_on_screen(page, labels), before)


def test_the_page_states_the_fit_and_keeps_text_as_text(show, model, scene, labels):
    name = '<b id="bold">R&D "1" {{ 2 }} é'
    command = f"vbwmm classify '{name}</pre>' -o map.tif"
    page = show(model, scene.assign_attrs(source=name + "\udce9"), labels, command=command)
    assert page.title() == page.inner_text("h1") == name + "?"
    assert "Looks" not in page.inner_text("main")
    page.click("text=Scene and command")
    page.click("text=Diagnostics")
    assert page.inner_text("#command") == command
    assert page.locator("#bold").count() == 0
    cells = page.locator("#figures tr[data-label='3'] td").all_inner_texts()
    assert cells[:2] == ["double bounce", f"{model.looks_[2]:.2f}"]
    assert "Masked pixels\n1,024\nRepaired pixels\n0" in page.inner_text("#diagnostics")
    page.set_viewport_size({"width": 380, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 380
    assert page.locator("#swipe").bounding_box()["width"] == 380


@pytest.mark.parametrize(
    ("classifier", "dim", "present", "absent"),
    [
        (vb.VBWMM(texture=True), 2, ["Texture", "95% interval", "Dual-pol"], ["Pauli"]),
        (vb.VBWMM(fixed_looks=8), 1, ["The lower bound"], ["95% interval", "Hint", "Alpha"]),
        (vb.HAlphaWishart(), 3, ["Alpha"], ["The lower bound", "95% interval", "Texture"]),
        (vb.WishartEM(random_state=3), 3, ["WishartEM(random_state=3)"], ["95% interval"]),
    ],
    ids=repr,
)
def test_every_classifier_has_a_report(classifier, dim, present, absent, tmp_path):
    scene, _ = vb.simulate(64, n_classes=3, dim=dim)
    vb.write_report(tmp_path / "report.html", classifier.fit(scene), scene)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("<tr data-label") == classifier.n_classes_
    assert [text for text in [*present, *absent, ">nan"] if text in page] == present


def test_the_least_compressible_page_is_under_10_mb(model, tmp_path):
    rng, shape = np.random.default_rng(0), (MAX_SIDE, MAX_SIDE)
    scene = {name: rng.random(shape, np.float32) ** 3 for name in ("HH", "HV", "VV")}
    labels = xr.DataArray(rng.integers(0, 256, shape, np.uint8))
    vb.write_report(tmp_path / "report.html", model, scene, labels)
    assert 3e6 < (tmp_path / "report.html").stat().st_size < 10e6


def test_bad_requests_leave_an_earlier_report(report, model, scene, labels):
    before = report.read_bytes()
    with pytest.raises(vb.InputError, match="overwrite"):
        vb.write_report(report, model, scene)
    with pytest.raises(vb.InputError, match="not fitted"):
        vb.write_report(report, vb.VBWMM(), scene, overwrite=True)
    with pytest.raises(vb.InputError, match="The map is 95×128"):
        vb.write_report(report, model, scene, labels[1:], overwrite=True)
    assert [path.read_bytes() for path in report.parent.iterdir()] == [before]


def point_at(page, labels, row, col):
    """Where the pixel is while the whole map shows."""
    box, (rows, cols) = page.locator("#swipe").bounding_box(), labels.shape
    side = box["width"] / cols
    page.mouse.move((col + 0.5) * side, box["height"] / 2 + (row + 0.5 - rows / 2) * side)


def inside(labels, label):
    return np.argwhere(binary_erosion(labels.values == label, iterations=2))[0]


def downloaded(page, button, path):
    with page.expect_download() as download:
        page.click(button)
    download.value.save_as(path)
    assert not re.search('(^|,)"?=', path.read_text(encoding="utf-8"), re.MULTILINE)
    return path


def numbers_in(page, table):
    rows = page.locator(f"{table} tbody tr").all()
    return [
        [float(re.sub("[,%]", "", text)) for text in r.locator("td").all_inner_texts()]
        for r in rows
    ]


def test_the_slider_draws_another_level(show, model, scene):
    page, coarse = show(), model.cut(2).predict(scene).compute()
    page.fill("#slider", "0")
    page.fill("#level", "2")
    assert np.mean(labels_on_screen(page, coarse)[:, 5:] == coarse[:, 5:]) > 0.995
    assert page.inner_text("#count") == "2 classes"
    hectares = np.transpose(numbers_in(page, "#table"))[0]
    np.testing.assert_allclose(hectares, vb.areas(coarse).hectares, rtol=0.01)


def test_pointing_marks_a_row_also_after_zooming_and_panning(show, labels):
    page = show()
    page.fill("#slider", "0")
    page.uncheck("#show-pins")
    for label in (1, 2, 3):
        point_at(page, labels, *inside(labels, label))
        assert page.get_attribute("tr.marked", "data-label") == str(label)
    page.click("[aria-label='Zoom in']")
    point_at(page, labels, 20, 30)
    page.mouse.down()
    point_at(page, labels, 20 + 48, 30 + 64)
    page.mouse.up()
    corner = labels.values[:48, :64].repeat(2, 0).repeat(2, 1)
    np.testing.assert_array_equal(labels_on_screen(page, labels)[:, 5:], corner[:, 5:])
    row, col = np.argwhere(binary_erosion(corner != labels.values) & (corner > 0))[0]
    point_at(page, labels, row, col)
    assert page.get_attribute("tr.marked", "data-label") == str(corner[row, col])
    length, unit = page.inner_text("#scale").split()
    share = (
        page.locator("#scale").bounding_box()["width"]
        / page.locator("#swipe").bounding_box()["width"]
    )
    assert (float(length), unit) == (pytest.approx(share * 64 * 10, rel=0.01), "m")


@pytest.mark.parametrize(
    ("level", "names"), [(3, ['=a "b", é', "NA", '=a "b", é']), (2, ["", "<i>"])]
)
def test_names_in_the_table_download_as_a_legend(show, model, scene, tmp_path, level, names):
    page = show()
    page.fill("#slider", "0")
    page.fill("#level", str(level))
    for label, name in enumerate(names, 1):
        page.fill(f"tr[data-label='{label}'] .name", name)
    named = model.relabel(downloaded(page, "#save", tmp_path / "legend.csv"))
    assert list(named.class_table().name) == [names[0] or "class 1", names[1]]
    final = named.predict(scene).compute()
    assert np.mean(labels_on_screen(page, final)[:, 5:] == final[:, 5:]) > 0.995
    assert page.inner_text("#totals").startswith(names[0] or "All classes")


def test_a_legend_names_the_classes_that_its_report_showed(show, model, scene, tmp_path):
    """Both have two classes. Only the first is a level of the fit."""
    cut = model.cut(2)
    odd = next(m for m in (model.relabel({1: "a", n: "a"}) for n in (2, 3)) if differ(m, cut))
    for shown in (cut, odd):
        page = show(shown, scene)
        page.fill("tr[data-label='2'] .name", "Water")
        legend = downloaded(page, "#save", tmp_path / "legend.csv")
        assert list(pd.read_csv(legend).level) == [2, 2]
        named = model.relabel(legend)
        assert not differ(named, shown)
        table = named.class_table()
        assert table.name[2] == "Water"
        # Water takes the blue of a class without a name, and leaves a named one its colour.
        assert list(table.colour == TYPICAL[SURFACE]) == [shown is odd, shown is cut]


def differ(first, second):
    return not np.array_equal(first.component_labels_, second.component_labels_)


def test_a_click_selects_a_class_and_its_name_outlasts_a_reload(show, model, scene, labels):
    page = show()
    page.uncheck("#show-pins")
    point_at(page, labels, *inside(labels, 2))
    page.mouse.down()
    page.mouse.up()
    np.testing.assert_array_equal(labels_on_screen(page, labels), labels.where(labels == 2, 0))
    page.keyboard.type("crops")
    page.fill("#table tr[data-label='2'] [type=color]", "#123456")
    page.click("[data-tab=points]")
    page.fill(".answer >> nth=1", "town")
    page.reload()
    values = "(fields) => fields.map((field) => field.value)"
    assert page.locator(".name").evaluate_all(values) == ["", "crops", ""]
    assert page.input_value("#table tr[data-label='2'] [type=color]") == "#123456"
    assert page.locator(".answer").evaluate_all(values)[:2] == ["", "town"]

    # The same file and model, with a part of the scene, whose shares are not the fit's.
    page = show(model, scene[:, :70])
    assert {*page.locator(".name, .answer").evaluate_all(values)} == {""}
    pixels = np.bincount(model.predict(scene[:, :70]).values.flat, minlength=4)[1:]
    expected = np.transpose([pixels / 100, 100 * pixels / pixels.sum()])
    np.testing.assert_allclose(numbers_in(page, "#table"), expected, atol=0.051)


def test_pins_lie_on_their_points_and_download_as_examples(show, model, scene, labels, tmp_path):
    page, names = show(), np.array(["", "=sea", 'a "b", é', "=sea"])
    corners = page.locator(".pin").evaluate_all(
        "(pins) => pins.map((pin) => pin.getBoundingClientRect()).map((b) => [b.bottom, b.left])"
    )
    box = page.locator("#map").bounding_box()
    places = (np.array(corners) - [box["y"], box["x"]]) / box["width"] * 128 - 0.5
    answers = names[labels.values[*places.round().astype(int).T]]
    page.locator(".pin").first.dispatch_event("click")
    for answer in answers[:8]:
        page.keyboard.insert_text(answer)
        page.keyboard.press("Enter")
    examples = downloaded(page, "#save-points", tmp_path / "examples.csv")
    np.testing.assert_allclose(pd.read_csv(examples)[["row", "col"]], places, atol=0.1)
    named = model.name_from(scene, examples)
    found = np.append("", named.class_table().name)[named.predict(scene).values]
    assert np.mean(found == names[labels.values]) > 0.995


def test_the_page_gives_names_place_and_method(show, model, scene):
    names = ["</script><b id='bold'>", 'a "b" & 水', "town"]
    page = show(model.relabel(dict(enumerate(names, 1))), scene)
    assert [field.input_value() for field in page.locator(".name").all()] == names
    assert page.locator("#bold").count() == 0
    page.click("text=Scene and command")
    page.click("text=Diagnostics")
    facts = page.inner_text("#scene-facts")
    assert "CRS\nEPSG:32631" in facts
    assert "x 500,000 to 501,280; y 5,799,040 to 5,800,000\nPixel size\n10 × 10 m" in facts
    assert "Method\nsvvbwmm" in page.inner_text("#diagnostics")


@pytest.mark.parametrize("recoding", [[0, 1, 1, 2], [0, 3, 2, 1]])
def test_a_recoded_map_is_not_given_the_models_rows(model, scene, labels, tmp_path, recoding):
    recoded = labels.copy(data=np.array(recoding, "u1")[labels.values]).drop_attrs(deep=False)
    vb.write_report(tmp_path / "report.html", model, scene, recoded)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("<tr data-label") == max(recoding)
    assert "Looks" not in page
    assert 'id="points"' not in page
    assert 'id="save"' not in page


def test_several_dates_give_images_areas_and_changes(show, model, scene, labels):
    times = np.array(["2020-01-01", "2020-01-13", "2020-01-25"], "datetime64[ns]")
    flooded = labels.where((labels != 2) | (labels.x < labels.x[64]), 1)
    dated = xr.concat([labels, flooded, labels], "time", coords="minimal", compat="override")
    dated = dated.assign_coords(time=times)
    water, is_flooded = scene.values[labels.values == 1], (flooded != labels).values
    cube = xr.concat([scene] * 3, dated.time)
    cube.values[1][is_flooded] = np.random.default_rng(0).choice(water, is_flooded.sum())
    cube.values[2, :40] = np.nan
    dated.values[2, :40] = 0
    page = show(model, cube, dated.chunk(y=50))
    assert page.locator("#level").count() == 1
    assert "3, 2020-01-01 to 2020-01-25" in page.text_content("#scene-facts")
    page.fill("#slider", "100")
    before = on_screen(page, labels.shape).mean(axis=-1)
    page.select_option("#date", "2020-01-13")
    darker = before - on_screen(page, labels.shape).mean(axis=-1)
    assert np.median(darker[is_flooded]) > 40
    assert np.median(np.abs(darker[~is_flooded])) < 1
    page.fill("#slider", "0")
    np.testing.assert_array_equal(labels_on_screen(page, labels)[:, 5:], flooded[:, 5:])

    page.click("text=By date")
    areas = vb.areas(dated, no_data=True).hectares.to_numpy().reshape(3, 4)
    assert areas[2, 0] > areas[0, 0]
    np.testing.assert_allclose(numbers_in(page, "#by-date"), np.roll(areas, -1, 1), atol=0.051)
    page.select_option("#to", "2020-01-13")
    changes = np.zeros((4, 4))
    np.add.at(changes, (labels.values, flooded.values), 0.01)
    assert changes[2, 1] > 1
    expected = np.roll(changes, -1, (0, 1))
    np.testing.assert_allclose(numbers_in(page, "#changes"), expected, atol=0.051)

    page.click("[data-tab=points]")
    dates = model.suggest_points(cube).date
    other = (dates != "2020-01-13").idxmax()
    page.focus(f".answer >> nth={other}")
    assert page.input_value("#date") == dates[other] != "2020-01-13"
    assert dates[other] in page.inner_text("#caption")


def test_histories_have_a_section(show, historic, scene):
    page = show(historic, scene)
    page.click("text=By date")
    assert page.is_visible("#history")


def test_a_thinned_map_keeps_its_exact_areas(scene, labels, monkeypatch):
    monkeypatch.setattr(decimation, "MAX_SIDE", 30)
    stack = map_stack(labels.chunk(y=33, x=47))
    overview = Overview(stack, scene, None, Layout("coherency", 3))
    (small,) = overview.maps(count_areas(replace(stack, overview=overview)))
    np.testing.assert_array_equal(small.pixels[0], labels[::5, ::5])
    np.testing.assert_allclose(small.sizes[0, :4], np.bincount(labels.values.flat) / 100)
