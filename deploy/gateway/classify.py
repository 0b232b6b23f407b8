"""Classify a scene on a Dask Gateway cluster. In a notebook, paste the body of `classify`."""

import argparse

from dask_gateway import GatewayCluster

import vbwmm_dask as vb


def classify(scene_url: str, output: str, n_workers: int, image: str | None) -> None:
    # The hub configures the gateway's address and your login. Cluster options differ by site.
    options = {"image": image} if image else {}
    with GatewayCluster(**options) as cluster:
        cluster.scale(n_workers)
        with cluster.get_client():
            scene = vb.open_scene(scene_url)
            model = vb.VBWMM(random_state=0).fit(scene)
            vb.write_map(model.predict(scene), output)
    print(f"{model.n_classes_} classes are in {output}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scene", help="a URL that the notebook and the workers can read")
    parser.add_argument("output", help="a local .tif or .nc, or a .zarr URL")
    parser.add_argument("--workers", type=int, default=8)
    parser.add_argument("--image", help="the cluster's image, where the site lets you choose it")
    given = parser.parse_args()
    classify(given.scene, given.output, given.workers, given.image)
