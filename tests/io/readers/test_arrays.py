"""MATLAB and NumPy files."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from tests.io.readers import scenes
from tests.io.readers.scenes import assert_holds, elements, matrices, refused
from vbwmm_dask.core.errors import InputWarning
from vbwmm_dask.io.scene import open_scene


def save_v73(path, variables):
    """As MATLAB does: HDF5 after a header, dimensions reversed, complex numbers as pairs."""

    def put(name, values):
        if isinstance(values, dict):
            return [put(f"{name}/{field}", own) for field, own in values.items()]
        values = np.ascontiguousarray(values.T)
        if values.dtype == object:
            links = [put(f"#refs#/{n}", cell).ref for n, cell in enumerate(values.flat)]
            values = np.array(links, h5py.ref_dtype).reshape(values.shape)
        pairs = [("real", "f4"), ("imag", "f4")]
        file[name] = values.view(pairs) if np.iscomplexobj(values) else values
        return file[name]

    with h5py.File(path, "w", userblock_size=512) as file:
        put("", variables)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


SAVERS = {
    "old.mat": savemat,
    "new.mat": save_v73,
    "a.npz": lambda path, variables: np.savez_compressed(path, **variables),
}
LABELS = {"label": np.ones(scenes.SHAPE, "u1")}


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize(
    "variables",
    [{"T3": matrices()}, {"coherency": matrices().transpose(2, 3, 0, 1)}, elements(matrices())],
    ids=["last", "first", "elements"],
)
def test_matrices_beside_their_ground_truth(tmp_path, name, variables):
    SAVERS[name](tmp_path / name, variables | LABELS)
    assert_holds(open_scene(tmp_path / name), matrices(), "coherency")


@pytest.mark.parametrize("name", SAVERS)
def test_scattering_channels(tmp_path, name):
    channels = scenes.amplitudes(4)
    SAVERS[name](tmp_path / name, dict(zip(("HH", "HV", "VH", "VV"), channels, strict=True)))
    assert_holds(open_scene(tmp_path / name), scenes.reciprocal_c3(*channels), "covariance")


@pytest.mark.parametrize("save", [savemat, save_v73])
def test_structures_and_cells(tmp_path, save):
    cells = np.empty((3, 3), object)
    for index in np.ndindex(3, 3):
        cells[index] = matrices()[:, :, *index]
    for variables in ({"data": elements(matrices())}, {"T": cells}, {"T3": {"data": matrices()}}):
        save(tmp_path / "a.mat", variables | LABELS)
        if save is save_v73 and "T" in variables:
            refused(tmp_path / "a.mat", "cell arrays.*Save it with -v7")
        else:
            assert_holds(open_scene(tmp_path / "a.mat"), matrices(), "coherency")


@pytest.mark.parametrize("save", [savemat, save_v73])
def test_fields_of_one_name_are_two_scenes(tmp_path, save):
    save(path := tmp_path / "a.mat", {"before": {"T": matrices()}, "after": {"T": 9 * matrices()}})
    refused(path, "several scenes.*T_before")
    assert_holds(open_scene(path, bands="T_before"), matrices(), "coherency")


@pytest.mark.parametrize("order", ["C", "F"])
def test_npy_has_a_basis_only_if_its_name_does(tmp_path, order):
    for name in ("scene.npy", "scene_T3.npy"):
        np.save(tmp_path / name, np.array(matrices(), order=order))
    assert_holds(open_scene(tmp_path / "scene_T3.npy"), matrices(), "coherency")
    assert open_scene(tmp_path / "scene.npy").attrs["basis_guessed"] == 1
    assert "basis_guessed" not in open_scene(tmp_path / "scene.npy", basis="coherency").attrs


@pytest.mark.parametrize(
    "order",
    [
        "11 12r 12i 13r 13i 22 23r 23i 33",
        "11 22 33 12r 12i 13r 13i 23r 23i",
        "11 22 33 12r 13r 23r 12i 13i 23i",
        "11 12 13 22 23 33",
        "11 22 33 12 13 23",
        "11 12 13 21 22 23 31 32 33",
    ],
)
def test_the_order_of_a_stack_follows_from_its_values(tmp_path, order):
    parts = {"": lambda z: z.real if "r" in order else z, "r": np.real, "i": np.imag}
    planes = [parts[k[2:]](matrices()[..., int(k[0]) - 1, int(k[1]) - 1]) for k in order.split()]
    savemat(tmp_path / "a.mat", {"T": np.stack(planes, axis=-1)} | LABELS)
    with pytest.warns(InputWarning, match="By their values") as said:
        assert_holds(open_scene(tmp_path / "a.mat"), matrices(), "coherency")
    advised = str(said[0].message).partition("read as ")[2].partition(".")[0]
    if "21" not in order:
        assert_holds(open_scene(tmp_path / "a.mat", bands=advised), matrices())


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_nothing_is_unpickled(tmp_path, save):
    class Trap:
        def __reduce__(self):
            return open, (tmp_path / "ran", "w")

    save(tmp_path / "a", np.full((5, 5), Trap(), object))
    refused(next(tmp_path.iterdir()), "Cannot read")
    assert not (tmp_path / "ran").exists()
