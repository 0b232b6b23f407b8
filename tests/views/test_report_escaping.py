"""A user's text stays text in the report. No browser is needed to see that."""

from html.parser import HTMLParser

import pytest

import vbwmm_dask as vb

MARKUP = ["<b id=odd>bold", "\"' odd=1 '\"", "&lt;", "<!--", "<\\/script></script></title><odd>"]


class Page(HTMLParser):
    """The tags with their attributes' names, and the text outside scripts and styles."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, [name for name, _ in attrs]))

    def handle_data(self, data):
        self.text += "" if self.cdata_elem in ("script", "style") else data


@pytest.fixture(scope="module")
def page_with(model, scene, labels, tmp_path_factory):
    def write(text):
        path = tmp_path_factory.mktemp("report") / "report.html"
        named = scene.assign_attrs(source=f"source {text}", format=f"format {text}")
        vb.write_report(path, model, named, labels, command=f"command {text}")
        return Page(path)

    return write


def test_markup_in_names_and_commands_adds_no_tag_and_is_shown_as_typed(page_with):
    text = " ".join(MARKUP)
    page = page_with(text)
    assert page.tags == page_with("plain").tags
    for place in ("source", "format", "command"):
        assert f"{place} {text}" in page.text
