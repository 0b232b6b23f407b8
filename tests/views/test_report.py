"""The report, mostly as headless Chromium shows it."""

import io
import shutil

import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_rgb
from PIL import Image

import vbwmm_dask as vb
from vbwmm_dask.views.decimation import MAX_SIDE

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
