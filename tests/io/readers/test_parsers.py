"""Seeded properties of the text parsers and of the naming rules."""

from contextlib import nullcontext, suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vbwmm_dask.core.errors import InputError, InputWarning
from vbwmm_dask.core.layout import BASES, Layout
from vbwmm_dask.geo.subset import resolve_subset
from vbwmm_dask.io.readers.bands.band_sets import recipe_for
from vbwmm_dask.io.readers.bands.product import Band, Options, Product
from vbwmm_dask.io.readers.formats import envi
from vbwmm_dask.io.readers.formats.polsarpro import parse_config
from vbwmm_dask.io.readers.formats.uavsar import parse_annotation
from vbwmm_dask.io.scene import open_scene
from vbwmm_dask.io.storage.text import decode

sizes = st.integers(1, 10**6)
gaps = st.text(" \t\xa0", max_size=3)
remarks = st.text("abc é(),.0123", max_size=20)


@st.composite
def saved(draw, lines):
    """The lines as some editor might save them, and as we then decode them."""
    case = draw(st.sampled_from([str, str.upper, str.lower]))
    end = draw(st.sampled_from(["\n", "\r\n", "\r", "\n\n"]))
    text = end.join(draw(gaps) + case(line) + draw(gaps) for line in lines)
    encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
    return decode(
        (text + draw(st.sampled_from(["", end]))).encode(draw(st.sampled_from(encodings)))
    )


@given(st.data(), sizes, sizes, st.sampled_from(["---------", "---", "", "====="]))
def test_config(data, rows, cols, rule):
    entries = [("Nrow", rows), ("Ncol", cols), ("PolarCase", "bistatic"), ("PolarType", "pp2")]
    shuffled = data.draw(st.permutations(entries))
    lines = [line for key, value in shuffled for line in (key, str(value), rule)]
    config = parse_config(data.draw(saved(lines)), "config.txt")
    assert config.shape("Nrow", "Ncol") == (rows, cols)
    assert config.get("PolarType") == "pp2"


@given(st.data(), sizes, sizes, gaps, remarks)
def test_envi_header(data, rows, cols, gap, remark):
    entries = [
        [f"samples{gap}={gap}{cols}"],
        [f"lines ={rows}"],
        [f"byte {gap}order = 1 ; {remark}"],
        ["data type = 5"],
        [f"description = {{{remark}", "lines = 3", "samples = 4}"],
        [f"; lines = 9 {remark}"],
    ]
    lines = ["ENVI", *(line for entry in data.draw(st.permutations(entries)) for line in entry)]
    header = envi.parse_header(data.draw(saved(lines)), "a.hdr")
    assert header.shape("lines", "samples") == (rows, cols)
    assert envi.stored_dtype(header) == ">f8"


@given(st.data(), sizes, st.floats(-180, 180), gaps, remarks)
def test_annotation(data, rows, longitude, gap, remark):
    lines = [
        f"; grd_pwr.set_rows (pixels) = 1 {remark}",
        f"grd_pwr.set_rows{gap}(pixels){gap}={gap}{rows}{gap}; {remark} = 2",
        f"grd_pwr.col_addr = {longitude}",
        f"Looks {gap}(in MLC) Used (-) = 12",
    ]
    fields = parse_annotation(data.draw(saved(data.draw(st.permutations(lines)))), "a.ann")
    assert fields.whole("grd_pwr.set_rows") == rows
    assert fields.number("grd_pwr.col_addr") == longitude
    assert fields.whole("Looks (in MLC) Used") == 12


junk = st.sampled_from(["nan", "inf", "-1", "1e400", "2.5", "{", "}", "=", ";", "\n", "7", "٣", ""])


@given(st.lists(junk, max_size=3).map("".join), junk, st.binary(max_size=8))
def test_damage_gives_a_usable_size_or_an_input_error(rows, cols, start):
    text = decode(start + f"\nNrow = {rows}\nNcol = {cols}".encode())
    for parse in (parse_config, envi.parse_header, parse_annotation):
        with suppress(InputError):
            assert all(type(n) is int and n > 0 for n in parse(text, "a").shape("Nrow", "Ncol"))


@given(st.lists(st.none() | st.integers(-3, 12), min_size=4, max_size=4))
def test_a_subset_is_exactly_what_was_asked_or_is_refused(bounds):
    text = "{}:{},{}:{}".format(*("" if bound is None else bound for bound in bounds))
    r0, r1, c0, c1 = (d if b is None else b for b, d in zip(bounds, (0, 10, 0, 8), strict=True))
    try:
        result = resolve_subset(text, (10, 8))
    except InputError:
        result = None
    is_inside = 0 <= r0 < r1 <= 10 and 0 <= c0 < c1 <= 8
    assert result == ((slice(r0, r1), slice(c0, c1)) if is_inside else None)


def recipe_of(is_complex, bands=None):
    listed = {name: Band(None, is_complex=own) for name, own in is_complex.items()}
    return recipe_for(Product("a", "", listed), Options(bands))


@given(st.data(), st.sampled_from(BASES[:2]), st.integers(2, 4))
def test_elements_are_found_in_any_order_and_none_may_be_missing(data, basis, dim):
    layout = Layout(basis, dim)
    names = data.draw(st.permutations([*layout.plane_names, "entropy", "Sigma0_VV"]))
    recipe = recipe_of(dict.fromkeys(names, False))
    assert (recipe.layout, recipe.bands) == (layout, layout.plane_names)
    lost = data.draw(st.sampled_from(layout.plane_names))
    try:
        outcome = recipe_of({name: False for name in names if name != lost})
    except InputError as error:
        outcome = str(error)
    assert f"lacks {lost} " in outcome


band_names = st.sampled_from(
    "T11 T22 T12 T21_imag T12_real C11 HH VV VH i_VV q_VV HHHH HHVV VVVV s11 I22 T2 I1 - x".split()  # noqa: SIM905
)


@given(st.dictionaries(band_names, st.booleans()), st.lists(band_names, max_size=3))
def test_any_names_give_a_recipe_of_stored_bands_or_an_input_error(names, bands):
    with suppress(InputError):
        recipe = recipe_of(names, bands)
        assert set(recipe.bands) <= set(names)
        assert {term.row for term in recipe.terms} == set(range(recipe.layout.dim))


def test_a_long_run_of_line_ends_is_decoded():
    assert decode(b"a\r\r\nb" + b"\r" * 10**6) == "a\nb" + "\n" * 10**6


@pytest.mark.parametrize(
    ("names", "n_dates"),
    [
        ("VV VH VV_1 VH_1", 2),
        ("VV VH VV_2 VH_2 VV_3 VH_3", 3),
        ("VV VH VV_3 VH_4", 2),
        ("VV_5 VH_5 VV_6 VH_6", 2),
        ("VV VH VV_5 VH_5", 1),
        ("VV VH VV_3 VH_3", 1),
        pytest.param("VV VV_" + "9" * 5000, 1, id="5000 digits"),
    ],
)
def test_numbers_in_names_are_dates_only_if_they_count_on(names, n_dates):
    bands = {name: np.full((4, 4), n + 1.0) for n, name in enumerate(names.split())}
    with pytest.warns(InputWarning, match="several sets") if n_dates == 1 else nullcontext():
        scene = open_scene(bands)
    firsts = np.ravel(scene.compute(scheduler="sync").values[..., 0, 0, 0, 0])
    assert firsts.tolist() == [1, 3, 5][:n_dates]
