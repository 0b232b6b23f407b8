"""Draw the README's picture: python examples/flevoland_picture.py FLEVOLAND_T3 OUT.jpg"""

import argparse

from matplotlib.figure import Figure

import vbwmm_dask as vb


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scene", help="the T3 folder of NASA/JPL's AIRSAR scene of Flevoland")
    parser.add_argument("output")
    arguments = parser.parse_args()

    scene = vb.open_scene(arguments.scene)
    model = vb.VBWMM().fit(scene, progress=vb.ProgressDisplay())

    figure = Figure((14, 5.6), dpi=100, layout="constrained")
    left, right = figure.subplots(1, 2)
    vb.plot_pauli(scene, ax=left).set_title("Flevoland, Pauli image. AIRSAR data: NASA/JPL")
    vb.plot_map(model.predict(scene), ax=right, legend=False)
    right.set_title(f"The default map: {model.n_classes_} classes, found without labels")
    for ax in (left, right):
        ax.set_axis_off()
    figure.savefig(arguments.output, pil_kwargs={"quality": 78, "optimize": True})


if __name__ == "__main__":
    main()
