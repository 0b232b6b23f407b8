"""Several dates together, and several scenes in one pass."""

import dask.array as da
import numpy as np
import pytest

from tests.engine.harness import ArraySource, both_paths, chunked, counted_computes
from tests.kernels.harness import C3, block_of, recipe_of, true_coefficients
from tests.kernels.series import Series
from tests.reference import scenes
from vbwmm_dask.core.filters import Filter
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.engine.blocks import ImageSpec, feature_blocks, map_features
from vbwmm_dask.engine.sampling import TILE_SIDE, draw_sample, draw_samples
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.kernels.features.pipeline import Recipe
from vbwmm_dask.kernels.reservoir import find_outliers
from vbwmm_dask.kernels.ve_step.interface import Coefficients, Neighbourhood
from vbwmm_dask.kernels.ve_step.passes import Rule, block_outputs, block_sums
from vbwmm_dask.model.conversion import plane_change

I1, I2, T3 = Layout("covariance", 1), Layout("intensity", 2), Layout("coherency", 3)
SPATIAL = Neighbourhood(2, 0.1)
SERIES = Series.of((70, 95), 5, I2, n_classes=12)
RULE = Rule(SERIES.coefficients, SPATIAL, 2)
RECIPE = recipe_of(I2, filter=Filter("boxcar", 3))
CUBES = {
    "numpy": None,
    "by date": (1, 33, 45),
    "ragged": ((2, 1, 2), (1, 40, 29), 50),
    "all dates": (-1, 20, -1),
    "files": (35, 40),
    "tiled files": (35, 40),
}
every_cube = pytest.mark.parametrize("kind", CUBES)


def cube(kind, matrices=SERIES.matrices, layout=I2):
    data = matrices.astype(np.complex64)
    if "files" in kind:
        sources = [ArraySource(date, layout) for date in data]
        for source in sources if "tiled" in kind else ():
            source.stored_chunks = 16, 32
        data = Scene.from_sources(sources, CUBES[kind]).array
    elif CUBES[kind]:
        data = da.from_array(data, (*CUBES[kind], 1, -1))
    pixels = Scene.of(data, layout)
    assert len(pixels.sources) == len(matrices) * ("files" in kind)
    return pixels


@every_cube
def test_a_series_has_the_same_map_in_any_chunks(kind):
    outputs = {"labels": ImageSpec(np.uint8), "confidence": ImageSpec(np.float32)}
    found = map_features(
        cube(kind), RECIPE, RULE.halo, block_outputs, (RULE, "confidence"), outputs
    )
    expected = block_outputs(SERIES.block(RECIPE, RULE.halo), RULE, "confidence")
    np.testing.assert_array_equal(expected["labels"] > 0, SERIES.valid)
    for name, image in found.items():
        np.testing.assert_array_equal(image.compute(), expected[name], strict=True)


@every_cube
def test_a_series_has_the_same_sums_in_any_chunks(kind):
    with feature_blocks(cube(kind), RECIPE, RULE.halo) as blocks:
        found = blocks.reduce(block_sums, RULE)
    expected = block_sums(SERIES.block(RECIPE, RULE.halo), RULE)
    np.testing.assert_allclose(found.by_class, expected.by_class, 1e-5, 1e-3)
    np.testing.assert_allclose(found.counts, expected.counts, 1e-5, 1e-3)
    assert found.counts.sum() == pytest.approx(SERIES.valid.sum(), abs=1e-6)


@every_cube
def test_squares_hold_every_date_and_dates_come_apart(kind):
    pixels, corners = cube(kind), np.array([(-5, -5), (28, 40), (30, 41), (65, 90)])
    planes = I2.to_planes(SERIES.matrices).swapaxes(0, 1)
    planes = np.pad(planes, [(0, 0), (0, 0), (12, 12), (12, 12)], constant_values=np.nan)
    expected = np.array([planes[..., y : y + 12, x : x + 12] for y, x in corners + 12])
    np.testing.assert_array_equal(pixels.read_squares(corners, 12), expected)
    apart = pixels.each_date()
    assert [bool(date.sources) for date in apart] == ["files" in kind] * 5
    found = [date.read_squares(corners, 12) for date in apart]
    np.testing.assert_array_equal(np.concatenate(found, axis=1), expected)


def test_a_sample_finds_what_only_one_date_holds():
    power = np.full((3, 400, 400, 1, 1), np.nan)
    power[2, 300:305, 60:65] = 1
    sample = draw_sample(cube("by date", power[:, :], I1), 2 * TILE_SIDE**2, 0, 0)
    assert np.isfinite(sample.cores).sum(axis=(0, 2, 3, 4)).tolist() == [0, 0, 25]


def test_a_sample_does_not_grow_with_many_dates():
    def size(n_dates):
        ones = da.ones((n_dates, 900, 900, 1, 1), np.complex64, chunks=-1)
        return draw_sample(Scene.of(ones, I1), 48 * TILE_SIDE**2, 0, 0).planes.nbytes

    assert size(4) == 4 * size(1)
    assert size(48) <= 1.1 * size(12)


@both_paths
def test_scenes_on_their_own_grids_and_bases_join_one_reduction(path):
    fields = [scenes.fields(shape, 4, holes=0.1) for shape in ((50, 61), (23, 90), (40, 17))]
    rule = Rule(true_coefficients(fields[0], C3), SPATIAL, 1)
    pauli = T3.to_matrices(np.tensordot(plane_change(C3, T3), C3.to_planes(fields[1].matrices), 1))
    pixels = [
        Scene.of(chunked(fields[0].matrices, 30, path).data, C3),
        Scene.of(chunked(pauli, (23, 40), "source", "coherency").data, T3),
        Scene.of(fields[2].matrices, C3),
    ]
    recipes = [recipe_of(C3), Recipe(T3, C3, plane_change(T3, C3)), recipe_of(C3)]
    with feature_blocks(pixels, recipes, rule.halo) as blocks, counted_computes() as n:
        found = blocks.reduce(block_sums, rule)
    assert len(n) == 1
    own = [block_sums(block_of(f.matrices, recipe_of(C3), rule.halo), rule) for f in fields]
    np.testing.assert_allclose(found.by_class, sum(sums.by_class for sums in own), 1e-4, 1e-2)


def test_places_know_their_scene_in_any_chunks():
    powers, bright = np.ones((3, 40, 50, 1, 1)), [(0, 5, 7), (1, 5, 7), (2, 30, 2), (2, 39, 49)]
    powers[*np.transpose(bright)] = 100
    distances, found = Coefficients(np.array([[[1.0, -1, -1]]])), []
    for kind in ("by date", "files"):
        with feature_blocks(cube(kind, powers, I1).each_date(), recipe_of(I1)) as blocks:
            for limit in (9, 2):
                places = blocks.reduce(find_outliers, distances, 5.0, limit, 0)
                found.append(np.column_stack([places.scenes, places.positions]).tolist())
    assert sorted(map(tuple, found[0])) == bright
    assert found == [found[0], found[0][:2]] * 2


def test_a_sample_draws_on_every_scene_by_its_size():
    sides = (16 * TILE_SIDE, 8 * TILE_SIDE, 8 * TILE_SIDE, 9)
    pixels = [Scene.of(np.ones((side, side, 1, 1), np.complex64), I1) for side in sides]
    samples = draw_samples(pixels, 24 * TILE_SIDE**2, 0, 0)
    assert [len(sample.corners) for sample in samples] == [16, 4, 4, 1]
    assert not np.array_equal(samples[1].corners, samples[2].corners)
    alone = draw_samples(pixels[:1], 9000, 0, 5)[0], draw_sample(pixels[0], 9000, 0, 5)
    np.testing.assert_array_equal(alone[0].corners, alone[1].corners)
