import tracemalloc

import dask
import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pytest
import rioxarray
import xarray as xr
from affine import Affine
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from PIL import Image

import vbwmm_dask as vb
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.views import decimation
from vbwmm_dask.views.plots import save_overview


def pixels(ax):
    return np.asarray(ax.images[0].get_array())


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_pauli_colours_follow_the_mechanisms(simulated, ax):
    scene, truth = simulated
    rgba = pixels(vb.plot_pauli(scene, ax=ax))
    assert not rgba[:8, :, 3].any()
    assert rgba[8:, :, 3].all()
    surface, canopy, town = (rgba[8:][truth[8:] == label, :3].mean(axis=0) for label in (1, 2, 3))
    assert (surface.argmax(), canopy.argmax()) == (2, 1)
    assert town[0] > 150 > canopy[0]


def test_c3_and_t3_of_a_real_scene_look_the_same(data, ax):
    first = pixels(vb.plot_pauli(data / "manitoba" / "C3", ax=ax)).astype(int)
    ax.clear()
    assert np.abs(first - pixels(vb.plot_pauli(data / "manitoba" / "T3", ax=ax))).max() <= 1


@pytest.mark.parametrize(
    ("options", "title"),
    [
        ({"dim": 1}, "Power"),
        ({"dim": 2}, "Dual-pol"),
        ({"dim": 2, "intensity": True}, "Dual-pol"),
        ({"dim": 3, "intensity": True}, "Intensities"),
        ({"dim": 4}, "Pauli"),
    ],
)
def test_every_kind_of_scene_is_drawn(options, title, ax):
    rgba = pixels(vb.plot_pauli(vb.simulate((30, 40), n_classes=3, **options)[0], ax=ax))
    assert ax.get_title().startswith(title)
    assert rgba.shape == (30, 40, 4)
    assert np.ptp(rgba[..., :3], axis=(0, 1)).tolist() == [255] * 3
    assert np.array_equal(rgba[..., 0], rgba[..., 1]) == (title == "Power")


@pytest.mark.parametrize(("value", "alpha"), [(np.nan, 0), (np.inf, 0), (0.0, 0), (1.0, 255)])
def test_empty_and_constant_scenes(value, alpha, ax):
    assert np.all(pixels(vb.plot_pauli(np.full((5, 7, 3, 3), value), ax=ax))[..., 3] == alpha)


@pytest.mark.parametrize("chunks", [(23, 31), (5, 7), (2, 31), (11, 3)])
@pytest.mark.parametrize("step", [1, 4, 40])
def test_cell_sums_do_not_depend_on_blocks(chunks, step):
    values = np.random.default_rng(0).random((23, 31, 2, 2), np.float32)
    lazy = da.from_array(values, (*chunks, 2, 2)).transpose(2, 3, 0, 1)
    found = np.moveaxis(decimation.cell_sums(lazy, step, lambda chunk: chunk[0]), 0, -1)
    expected = [
        [values[y : y + step, x : x + step, 0].sum(axis=(0, 1)) for x in range(0, 31, step)]
        for y in range(0, 23, step)
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_large_map_is_never_held_whole(ax):
    stripes = da.arange(20_000, chunks=2000).astype(np.uint8) % 7
    labels = stripes[:, None] + da.zeros((20_000, 10_000), np.uint8, chunks=2000)
    tracemalloc.start()
    try:
        with dask.config.set(scheduler="synchronous"):
            vb.plot_map(labels, ax=ax)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < labels.nbytes / 3
    assert max(pixels(ax).shape) <= decimation.MAX_SIDE
    assert (ax.get_xlim(), ax.get_ylim()) == ((-0.5, 9999.5), (19999.5, -0.5))


def test_a_map_read_back_keeps_its_legend(labels, ax, tmp_path):
    expected = pixels(vb.plot_map(labels, ax=ax))
    vb.write_map(labels, tmp_path / "map.tif")
    vb.write_map(labels, tmp_path / "map.nc")
    for opened in (
        rioxarray.open_rasterio(tmp_path / "map.tif"),
        rioxarray.open_rasterio(tmp_path / "map.tif", masked=True),
        xr.open_dataset(tmp_path / "map.nc"),
    ):
        ax.clear()
        with opened:
            np.testing.assert_array_equal(pixels(vb.plot_map(opened, ax=ax)), expected)
        assert legend_of(ax) == ["1 surface", "2 volume", "3 double bounce"]


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        (32631, Affine(10, 0, 500_000, 0, -10, 5_800_000)),
        (32631, Affine(8, 6, 500_000, 3, -9, 5_800_000)),
        (4326, Affine(0.01, 0, 5, 0, 0.01, 60)),
    ],
    ids=["upright", "rotated", "south up"],
)
def test_a_point_in_map_coordinates_lies_on_its_pixel(crs, transform, ax):
    colours = ["#ff0000", "#00ff00", "#0000ff", "#ffff00", "#00ffff", "#ff00ff"]
    labels = xr.DataArray([[1, 2, 3], [4, 5, 6]], dims=("y", "x"))
    labels.attrs = {"flag_values": [*range(1, 7)], "flag_colors": " ".join(colours)}
    vb.plot_map(Georef(crs, transform).attach(labels), ax=ax)
    (canvas := FigureCanvasAgg(ax.figure)).draw()
    screen = np.asarray(canvas.buffer_rgba())[::-1]
    rows, cols = np.indices((2, 3)).reshape(2, -1) + 0.5
    places = np.reshape(transform, (3, 3))[:2] @ [cols, rows, np.ones(6)]
    x, y = ax.transData.transform(places.T).astype(int).T
    assert [to_hex(rgba / 255) for rgba in screen[y, x]] == colours
    assert not ax.yaxis_inverted()


def test_scene_and_map_share_their_coordinates_or_count_pixels(scene, labels, ax):
    for plot in (scene.vbwmm.plot_pauli, labels.vbwmm.plot_map):
        assert plot(ax=ax).axis() == (500_000, 501_280, 5_799_040, 5_800_000)
        assert plot(ax=ax, coordinates="pixels").axis() == (-0.5, 127.5, 95.5, -0.5)
    assert vb.plot_map(labels[:, [0, 1, 5]], ax=ax).get_xlim() == (-0.5, 2.5)
    with pytest.raises(vb.InputError, match="'map' or 'pixels'"):
        vb.plot_map(labels, ax=ax, coordinates="lonlat")


def test_plain_arrays_and_own_names(ax):
    assert vb.plot_map(np.array([[0, 2], [7, 2]]), ax=ax, legend=False).get_legend() is None
    assert legend_of(vb.plot_map(np.array([[0, 2], [7, 2]]), ax=ax)) == ["2", "7"]
    attrs = {"flag_values": [1.0, 2.0], "flag_meanings": r"$\no$ open_sea"}
    vb.plot_map(xr.DataArray([[1, 2]], attrs=attrs), ax=ax).figure.draw_without_rendering()
    assert legend_of(ax) == [r"1 $\no$", "2 open sea"]


@pytest.mark.parametrize("labels", [[[0.5]], [[256]], [[-1]], np.ones((2, 3, 4)), "map.tif"])
def test_what_is_no_map_is_refused(labels, ax):
    with pytest.raises(vb.InputError, match="map"):
        vb.plot_map(labels, ax=ax)


def test_bound_and_looks_show_the_model(model, ax):
    scene_curve, sample_curve = vb.plot_bound(model, ax=ax).lines
    np.testing.assert_array_equal(scene_curve.get_ydata(), model.lower_bounds_)
    np.testing.assert_array_equal(sample_curve.get_ydata(), model.sample_bounds_)
    ax.clear()
    bars = vb.plot_looks(model, ax=ax).patches
    np.testing.assert_array_equal([bar.get_height() for bar in bars], model.looks_)
    assert [to_hex(bar.get_facecolor()) for bar in bars] == list(model.class_table().colour)
    ends = np.array(ax.collections[0].get_segments())[..., 1]
    np.testing.assert_allclose(ends, model.looks_interval_)


def test_a_method_without_a_bound_says_so(scene, ax):
    with pytest.raises(vb.InputError, match="HAlphaWishart has no lower bound"):
        vb.plot_bound(vb.HAlphaWishart().fit(scene), ax=ax)


def test_the_overview_is_written_whole_and_without_pyplot(scene, labels, tmp_path):
    path, figures = tmp_path / "overview.png", plt.get_fignums()
    save_overview(path, scene, labels)
    assert plt.get_fignums() == figures
    with Image.open(path) as image:
        used = {f"#{bytes(rgb).hex()}" for _, rgb in image.convert("RGB").getcolors(2**24)}
    assert used >= set(labels.flag_colors.split())
    with pytest.raises(vb.InputError, match="overwrite"):
        save_overview(path, scene, labels)
    with pytest.raises(vb.InputError, match="no picture format"):
        save_overview(tmp_path / "overview.txt", scene, labels)
    with pytest.raises(vb.InputError, match="the scene is 96×128"):
        save_overview(tmp_path / "other.png", scene, labels[1:])
    assert list(tmp_path.iterdir()) == [path]


def test_a_history_is_each_channels_power_by_date(historic, model, ax):
    axes = Figure().subplots(1, 3)
    assert legend_of(vb.plot_history(historic, ax=axes)) == ["_water", "class 2", "class 3"]
    assert [panel.get_title() for panel in axes] == ["HH", "HV", "VV"]
    # A cloud of dipoles of power 0.1 returns 3/8 of it in HH and in VV, and 1/8 in HV.
    for panel, share in zip(axes, [3 / 8, 1 / 8, 3 / 8], strict=True):
        expected = 10 * np.log10(0.1 * share * np.array([1, 2, 4]))
        np.testing.assert_allclose(panel.lines[1].get_ydata(), expected, atol=0.15)
    assert str(axes[0].lines[0].get_xdata()[2]).startswith("2020-02-06")
    assert np.isnan(axes[0].lines[0].get_ydata()[1])
    assert len(vb.plot_history(historic, ax=ax).lines) == 9
    with pytest.raises(vb.InputError, match="no signatures"):
        vb.plot_history(model, ax=ax)


def test_each_date_has_a_panel(ax):
    times = np.array(["2020-01-01", "2020-01-13"], "datetime64[ns]")
    dated = xr.DataArray([[[1, 2, 2]], [[2, 2, 1]]], {"time": times}, ("time", "lat", "lon"))
    first, second = vb.plot_map(dated).figure.axes
    plt.close(first.figure)
    assert second.get_title() == "2020-01-13 (2 of 2)"
    np.testing.assert_array_equal(pixels(first), pixels(second)[:, ::-1])
    assert vb.plot_map(dated, ax=ax).get_title() == "2020-01-01 (1 of 2)"


def test_masked_and_renamed_labels_are_drawn_upright(model, scene, ax):
    labels = model.relabel({3: "old town"}).predict(scene).compute()
    masked = labels.where(labels != 2).rename(y="latitude", x="longitude").T
    np.testing.assert_array_equal(pixels(vb.plot_map(masked, ax=ax))[..., 3] > 0, labels % 2)
    assert legend_of(ax) == ["1 surface", "2 volume", "3 old town"]


def test_a_cube_is_drawn_as_the_mean_of_its_valid_dates(scene, ax):
    first, second = scene.where(scene.x > scene.x[40]), scene.copy(data=scene.values[::-1])
    cube = xr.concat([first, second], "time")
    found = pixels(vb.plot_pauli(cube, ax=ax)).astype(int)
    assert "mean of 2 dates" in ax.get_title()
    ax.clear()
    assert (
        np.abs(found - pixels(vb.plot_pauli(cube.mean("time", keep_attrs=True), ax=ax))).max() <= 1
    )
