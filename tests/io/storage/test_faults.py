"""Whichever request fails, a product at a URL is the scene on disk, or a clear error.

Each product gets a few seeded faults. With VBWMM_ALL_FAULTS=1, each request gets each in turn.
"""

import os
import random
import uuid
from itertools import product

import numpy as np
import pytest

from tests.faulty_server import FAULTS
from tests.io.storage.products import LISTED, PRODUCTS
from vbwmm_dask.core.errors import InputError, InputWarning
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.scene import open_scene

pytestmark = pytest.mark.filterwarnings(
    "ignore:Consolidated metadata", "ignore::rasterio.errors.NotGeoreferencedWarning"
)
IS_EXHAUSTIVE = bool(os.environ.get("VBWMM_ALL_FAULTS"))
WAYS = ("http", "http with options", "s3")


def facts(source, **options):
    scene = open_scene(source, **options)
    told = {key: scene.attrs.get(key) for key in ("format", "basis", "channels")}
    return scene.compute(scheduler="sync").values, (told, Georef.of(scene))


def assert_same(found, expected):
    np.testing.assert_array_equal(found[0], expected[0])
    assert found[1] == expected[1]


@pytest.mark.parametrize(
    ("write", "way"),
    [
        (write, WAYS[(number + turn) % 3])
        for turn in range(3 if IS_EXHAUSTIVE else 1)
        for number, write in enumerate(PRODUCTS)
    ],
)
def test_any_request_may_fail(write, way, server, tmp_path):
    path = write(tmp_path)
    expected, server.lists = facts(path), write in LISTED

    def remote(fault):
        # A new address each time, so that no cache hides a request.
        (server.root / "bucket" / (name := uuid.uuid4().hex)).symlink_to(tmp_path)
        key = f"bucket/{name}/{path.relative_to(tmp_path)}"
        server.requests.clear()
        server.fault = fault
        if way == "s3":
            return facts(f"s3://{key}")
        options = {"headers": {"X-Test": "1"}} if "options" in way else None
        return facts(f"{server.url}/{key}?sig=1", storage_options=options)

    assert_same(remote(lambda request: None), expected)
    count = len(server.requests)
    trials = list(product(range(count), FAULTS))
    chosen = random.Random(write.__name__).sample
    for number, kind in trials if IS_EXHAUSTIVE else chosen(trials, 1):
        assert_same(
            remote(lambda r, n=number, kind=kind: kind if r.number == n else None), expected
        )

    for number in range(count) if IS_EXHAUSTIVE else chosen(range(count), 1):

        def for_good(request, number=number):
            failing = server.requests[number : number + 1]
            return FAULTS[number % 2] if server.requests[request.number] in failing else None

        with pytest.raises(InputError, match=r"Cannot reach \S*bucket.*: attempt 3 ended in"):
            remote(for_good)


@pytest.mark.parametrize("write", LISTED)
def test_a_product_that_needs_a_listing_says_so(write, server, tmp_path):
    path = write(tmp_path).relative_to(tmp_path)
    (server.root / tmp_path.name).symlink_to(tmp_path)
    with pytest.raises((InputError, InputWarning), match="lists no folders"):
        open_scene(f"{server.url}/{tmp_path.name}/{path}")
