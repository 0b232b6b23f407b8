"""The report, mostly as headless Chromium shows it."""

import io
import shutil

import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_rgb
from PIL import Image
from scipy.ndimage import binary_erosion

import vbwmm_dask as vb
from vbwmm_dask.io.tables.label_map import LabelMap
from vbwmm_dask.views import decimation
from vbwmm_dask.views.decimation import MAX_SIDE
from vbwmm_dask.views.map_levels import small_maps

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


@pytest.fixture
def show(browser, tmp_path):
    """Write a report and open it. It must raise no error, and load nothing but itself."""
    page, path = browser.new_page(viewport={"width": 1400, "height": 900}), tmp_path / "report.html"
    page.set_default_timeout(120_000)
    errors, requests = [], []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda message: errors.append(message.text))
    page.on("request", lambda request: requests.append(request.url))

    def show(*arguments, **options):
        vb.write_report(path, *arguments, **options)
        page.goto(path.as_uri())
        page.wait_for_selector(".ready")
        assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
        return page

    yield show
    page.close()
    assert errors == []
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]


@pytest.fixture(scope="module")
def report(model, scene, labels, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    vb.write_report(path, model, scene, labels)
    return path


def labels_on_screen(page, labels):
    """The label whose colour the screen has at each pixel of the map, or else 0."""
    shot = Image.open(io.BytesIO(page.locator("#swipe").screenshot())).convert("RGB")
    rgb = np.asarray(shot.resize(labels.shape[::-1], Image.Resampling.NEAREST))
    palette = np.round([np.multiply(to_rgb(c), 255) for c in labels.flag_colors.split()])
    return (rgb[:, :, None] == palette).all(axis=-1) @ np.arange(1, len(palette) + 1)


def test_dragging_swipes_between_scene_and_map(show, model, scene, labels):
    page = show(model, scene)
    box = page.locator("#swipe").bounding_box()
    page.mouse.move(box["x"] + 0.4 * box["width"], box["y"] + 100)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.75 * box["width"], box["y"] + 100)
    page.mouse.up()
    seen = labels_on_screen(page, labels)
    assert not seen[:, :90].any()
    np.testing.assert_array_equal(seen[:, 102:], labels[:, 102:])


def test_a_row_highlights_its_class(show, model, scene, labels):
    page = show(model, scene, labels)
    before = labels_on_screen(page, labels)
    page.hover("tr[data-label='2']")
    np.testing.assert_array_equal(labels_on_screen(page, labels), labels.where(labels == 2, 0))
    page.click("tr[data-label='3']")
    page.mouse.move(0, 0)
    np.testing.assert_array_equal(labels_on_screen(page, labels), labels.where(labels == 3, 0))
    page.keyboard.press("Escape")
    np.testing.assert_array_equal(labels_on_screen(page, labels), before)


def test_the_page_states_the_fit_and_keeps_text_as_text(show, model, scene, labels):
    name = '<b id="bold">R&D "1" {{ 2 }} é'
    command = f"vbwmm classify '{name}</pre>' -o map.tif"
    page = show(model, scene.assign_attrs(source=name + "\udce9"), labels, command=command)
    assert page.title() == page.inner_text("h1") == name + "?"
    assert page.inner_text("#command") == command
    assert page.locator("#bold").count() == 0
    cells = page.locator("tr[data-label='3'] td").all_inner_texts()
    assert cells[:3] == ["double bounce", f"{model.shares_[2]:.2%}", f"{model.looks_[2]:.2f}"]
    assert "Masked pixels\n1,024\nRepaired pixels\n0" in page.inner_text("#fit-facts")
    page.set_viewport_size({"width": 380, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


@pytest.mark.parametrize(
    ("classifier", "dim", "present", "absent"),
    [
        (vb.VBWMM(texture=True), 2, ["Texture λ", "95% interval", "Dual-pol"], ["Pauli"]),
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
    box, (rows, cols) = page.locator("#swipe").bounding_box(), labels.shape
    x, y = (col + 0.5) / cols * box["width"], (row + 0.5) / rows * box["height"]
    page.mouse.move(box["x"] + x, box["y"] + y)


def numbers_in(page, table):
    rows = page.locator(f"{table} tbody tr").all()
    return [
        [float(text.replace(",", "")) for text in r.locator("td").all_inner_texts()] for r in rows
    ]


def test_the_slider_draws_another_level(show, model, scene, labels):
    page, coarse = show(model, scene, labels), model.cut(2).predict(scene).compute()
    page.fill("#slider", "0")
    page.fill("#level", "2")
    assert np.mean(labels_on_screen(page, coarse)[:, 5:] == coarse[:, 5:]) > 0.995
    assert page.inner_text("#count") == "2 classes"
    hectares = page.locator("tr[data-label] th:nth-child(3)").all_inner_texts()
    np.testing.assert_allclose([*map(float, hectares)], vb.areas(coarse).hectares, rtol=0.01)


def test_pointing_marks_a_row_also_after_zooming_and_panning(show, model, scene, labels):
    page = show(model, scene, labels)
    page.fill("#slider", "0")
    for label in (1, 2, 3):
        row, col = np.argwhere(binary_erosion(labels.values == label, iterations=2))[0]
        point_at(page, labels, row, col)
        assert page.get_attribute("tr.marked", "data-label") == str(label)
    page.click("[aria-label='Zoom in']")
    point_at(page, labels, 20, 30)
    page.mouse.down()
    point_at(page, labels, 90, 120)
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
def test_names_in_the_table_download_as_a_legend(
    show, model, scene, labels, tmp_path, level, names
):
    page = show(model, scene, labels)
    page.fill("#slider", "0")
    page.fill("#level", str(level))
    for label, name in enumerate(names, 1):
        page.fill(f"tr[data-label='{label}'] .name", name)
    with page.expect_download() as download:
        page.click("#save")
    download.value.save_as(tmp_path / "legend.csv")
    assert ',"=' not in (tmp_path / "legend.csv").read_text(encoding="utf-8")
    named = model.relabel(tmp_path / "legend.csv")
    assert list(named.class_table().name) == [names[0] or "class 1", names[1]]
    final = named.predict(scene).compute()
    assert np.mean(labels_on_screen(page, final)[:, 5:] == final[:, 5:]) > 0.995
    assert f"{names[1]}: " in page.inner_text("#named")


def test_the_page_gives_names_place_and_method(show, model, scene):
    names = ["</script><b id='bold'>", 'a "b" & 水', "town"]
    page = show(model.relabel(dict(enumerate(names, 1))), scene)
    assert [field.input_value() for field in page.locator(".name").all()] == names
    assert page.locator("#bold").count() == 0
    facts = page.inner_text("#scene-facts")
    assert "CRS\nEPSG:32631" in facts
    assert "x 500,000 to 501,280; y 5,799,040 to 5,800,000\nPixel size\n10 × 10 m" in facts
    assert "Method\nsvvbwmm" in page.inner_text("#fit-facts")


@pytest.mark.parametrize("recoding", [[0, 1, 1, 2], [0, 3, 2, 1]])
def test_a_recoded_map_is_not_given_the_models_rows(model, scene, labels, tmp_path, recoding):
    recoded = labels.copy(data=np.array(recoding, "u1")[labels.values]).drop_attrs(deep=False)
    vb.write_report(tmp_path / "report.html", model, scene, recoded)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("<tr data-label") == max(recoding)
    assert "<th>Looks</th>" not in page
    assert 'id="save"' not in page


def test_several_dates_give_areas_and_changes(show, model, scene, labels):
    times = np.array(["2020-01-01", "2020-01-13", "2020-01-25"], "datetime64[ns]")
    flooded = labels.where((labels != 2) | (labels.x < labels.x[64]), 1)
    dated = xr.concat([labels, flooded, labels], "time", coords="minimal", compat="override")
    dated = dated.assign_coords(time=times)
    water, is_flooded = scene.values[labels.values == 1], (flooded != labels).values
    cube = xr.concat([scene] * 3, dated.time)
    cube.values[1][is_flooded] = np.random.default_rng(0).choice(water, is_flooded.sum())
    page = show(model, cube, dated.chunk(y=50))
    assert page.locator("#level").count() == 1
    assert "3, 2020-01-01 to 2020-01-25" in page.inner_text("#scene-facts")
    hectares = [np.bincount(values.flat)[1:] / 100 for values in dated.values]
    np.testing.assert_allclose(numbers_in(page, "#by-date"), hectares, atol=0.051)
    page.select_option("#to", "2020-01-13")
    changes = np.zeros((4, 4))
    np.add.at(changes, (labels.values, flooded.values), 0.01)
    assert changes[2, 1] > 1
    np.testing.assert_allclose(numbers_in(page, "#changes"), changes[1:, [1, 2, 3, 0]], atol=0.051)
    page.select_option("#date", "2020-01-13")
    np.testing.assert_array_equal(labels_on_screen(page, labels)[:, 60:], flooded[:, 60:])


def test_histories_have_a_section(show, historic, scene):
    assert show(historic, scene).locator("#history").count() == 1


def test_a_thinned_map_keeps_its_exact_areas(labels, monkeypatch):
    monkeypatch.setattr(decimation, "MAX_SIDE", 30)
    (small,) = small_maps(LabelMap.of(labels.chunk(y=33, x=47)), None)
    np.testing.assert_array_equal(small.pixels[0], labels[::5, ::5])
    np.testing.assert_allclose(small.sizes[0, :4], np.bincount(labels.values.flat) / 100)
