"""The paper's ablations: how β0, α0 and the window change the map and the lower bound.

    python examples/ablations.py                      # on a simulated scene
    python examples/ablations.py SCENE --filter refined-lee:7 -o ablations.png

As in the paper, a fit starts from 50 classes and loses only those that the prior empties.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure

import vbwmm_dask as vb

# The option, its values, and the settings that stay. α0 acts through a pixel's neighbours, so
# its study is spatial. The covariance similarity is off: it would give each window other pixels,
# whose bounds could not be compared.
STUDIES = [
    ("beta0", (5, 50, 500, 3000), {"spatial": False}),
    ("alpha0", (0.1, 1, 10, 1000), {"beta0": 500}),
    ("window", (3, 5, 7, 9), {"beta0": 50}),
]


def draw_bound(ax, model, label):
    """A line for the iterations on the sample, then dots for the passes over the whole scene."""
    on_sample, on_scene = model.sample_bounds_, model.lower_bounds_
    (line,) = ax.plot(np.arange(len(on_sample)) + 1, on_sample, label=label)
    ax.plot(np.arange(len(on_scene)) + len(on_sample) + 1, on_scene, ".", color=line.get_color())


def run_study(scene, axes, option, values, settings):
    *panels, curves = axes
    for ax, value in zip(panels, values, strict=True):
        model = vb.VBWMM(merge=False, **settings, **{option: value}).fit(scene)
        label = f"{option} = {value}"
        print(f"{label:<14} {model.n_classes_:>3} classes, bound {model.lower_bounds_[-1]:.3f}")
        vb.plot_map(model.predict(scene), ax=ax, legend=False)
        ax.set(title=f"{label}: {model.n_classes_} classes", xticks=[], yticks=[])
        draw_bound(curves, model, label)
    curves.set(xlabel="Iteration", ylabel="Lower bound (nats per pixel)")
    curves.legend()


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("scene", nargs="?", help="the default is a simulated one")
    parser.add_argument("--subset", metavar="R0:R1,C0:C1")
    parser.add_argument("--filter", default="auto")
    parser.add_argument("--initial-classes", type=int, default=50)
    parser.add_argument("-o", "--output", default="ablations.png")
    given = parser.parse_args(arguments)

    source = given.scene or vb.simulate(256, n_classes=8, looks=6, field_size=40)[0].persist()
    scene = vb.open_scene(source, subset=given.subset)
    shared = {"filter": given.filter, "initial_classes": given.initial_classes}
    figure = Figure((18, 11), layout="constrained")
    for axes, (option, values, settings) in zip(figure.subplots(3, 5), STUDIES, strict=True):
        run_study(scene, axes, option, values, shared | settings)
    figure.savefig(given.output)
    print(f"Wrote {given.output}")


if __name__ == "__main__":
    try:
        main()
    except vb.VBWMMError as error:
        raise SystemExit(f"Error: {error}") from None
