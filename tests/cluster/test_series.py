import dask
import pytest

import vbwmm_dask as vb
from tests.classifiers.cubes import fields, histories, powers, write_dates
from tests.cluster.support import assert_same_map


@pytest.mark.parametrize("dates", ["together", "apart"])
def test_workers_give_a_series_the_map_that_threads_give(client, tmp_path, dates):
    write_dates(tmp_path, powers(histories(), fields()))
    cube, model = vb.open_scene(tmp_path, chunks=50), vb.VBWMM(dates=dates)
    with dask.config.set(scheduler="threads"):
        expected = model.fit_predict(cube).values
    assert_same_map(model.fit_predict(cube).values, expected)
