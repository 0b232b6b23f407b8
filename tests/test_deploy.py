"""The recipes that need an engine to run, against their schemas and the commands they call."""

import json
import shlex
import subprocess
import sys
from importlib.metadata import distribution
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml
from distributed.cli import dask_scheduler, dask_worker

import vbwmm_dask as vb
from vbwmm_dask.cli.main import build

ROOT = Path(__file__).parents[1]
COMPOSE = ROOT / "deploy/docker/compose.yaml"
CRDS = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds"
every_manifest = pytest.mark.parametrize("name", ["cluster", "job"])


def manifests(name):
    """The network policy, the operator's resource, and the cluster within that."""
    policy, resource = yaml.safe_load_all((ROOT / f"deploy/kubernetes/{name}.yaml").read_text())
    return policy, resource, resource["spec"].get("cluster", resource)["spec"]


def closed(schema):
    """A CRD lets unknown keys pass, so a misspelt one would go unnoticed."""
    if "items" in schema:
        return schema | {"items": closed(schema["items"])}
    if "properties" in schema:
        properties = {key: closed(value) for key, value in schema["properties"].items()}
        return schema | {"properties": properties, "additionalProperties": False}
    return schema


def assert_parses(words):
    commands = {"dask": {"scheduler": dask_scheduler.main, "worker": dask_worker.main}}
    command = (commands | {"vbwmm": build().commands})[words[0]][words[1]]
    # Dask's commands take what they do not know for the arguments of a preloaded module.
    assert not command.make_context(words[1], words[2:]).params.get("preload_argv")


@every_manifest
def test_resources_match_the_operators_definitions(name):
    _, resource, cluster = manifests(name)
    path = distribution("dask-kubernetes").locate_file(f"{CRDS}/dask{name}.yaml")
    crd = yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    (version,) = crd["versions"]
    assert resource["apiVersion"] == f"{crd['group']}/{version['name']}"
    assert resource["kind"] == crd["names"]["kind"]
    schema = closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    validator = jsonschema.Draft7Validator(schema)
    validator.validate(resource["spec"])
    cluster["worker"]["spec"]["containers"][0]["volumeMounts"][0]["readonly"] = True
    assert not validator.is_valid(resource["spec"])


@every_manifest
def test_only_the_clusters_own_pods_reach_its_scheduler(name):
    policy, resource, cluster = manifests(name)
    kubernetes_validate.validate(policy, kubernetes_validate.utils.latest_version(), strict=True)
    own = {"dask.org/cluster-name": resource["metadata"]["name"]}
    service = cluster["scheduler"]["service"]
    assert service["type"] == "ClusterIP"
    assert service["selector"] == own | {"dask.org/component": "scheduler"}
    assert policy["spec"]["podSelector"] == {"matchLabels": own}
    (rule,) = policy["spec"]["ingress"]
    assert rule["from"] == [
        {"podSelector": {"matchLabels": own}},
        {"namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": "dask-operator"}}},
    ]


@every_manifest
def test_pods_run_valid_commands_of_this_release(name):
    _, resource, cluster = manifests(name)
    for pod in filter(None, [*cluster.values(), resource["spec"].get("job")]):
        (container,) = pod["spec"]["containers"]
        assert container["image"] == f"vbwmm-dask:{vb.__version__}"
        assert_parses(container["args"])


def test_the_compose_file_matches_its_schema(tmp_path):
    misspelt = tmp_path / "compose.yaml"
    misspelt.write_text(COMPOSE.read_text().replace("healthcheck", "health_check"))
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    run = subprocess.run([*check, "-o", "json", COMPOSE, misspelt], capture_output=True)
    report = json.loads(run.stdout)
    assert {error["filename"] for error in report["errors"]} == {str(misspelt)}
    assert not report["parse_errors"]


def test_compose_runs_valid_commands_and_publishes_nothing():
    compose = yaml.safe_load(COMPOSE.read_text())
    for name in ("scheduler", "worker"):
        assert_parses(compose["services"][name]["command"])
    for service in compose["services"].values():
        assert not service.keys() & {"ports", "network_mode"}
        assert all(compose["networks"][network]["internal"] for network in service["networks"])


def test_the_image_is_built_from_files_that_exist():
    build = yaml.safe_load(COMPOSE.read_text())["services"]["scheduler"]["build"]
    context = COMPOSE.parent / build["context"]
    lines = (context / build["dockerfile"]).read_text().splitlines()
    copied = [name for line in lines if line.startswith("COPY") for name in shlex.split(line)[1:-1]]
    assert {"pyproject.toml", "vbwmm_dask"} <= set(copied)
    assert all((context / name).exists() for name in copied)
