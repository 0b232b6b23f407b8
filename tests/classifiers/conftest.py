import pytest

from tests.classifiers.harness import easy_scene, fitted


@pytest.fixture(scope="session")
def scene():
    return easy_scene(holes=0.03)


@pytest.fixture(scope="session")
def model(scene):
    return fitted(scene)
