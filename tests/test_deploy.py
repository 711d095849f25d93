"""What can be checked of deploy/ without a container engine or a cloud."""

import re
import tomllib
from pathlib import Path

import apache_beam as beam
import kubernetes_validate
import pytest
import yaml
from apache_beam.options.pipeline_options import PipelineOptions
from packaging.requirements import Requirement

from sunfield.connectors.kafka.broker import Broker
from sunfield.connectors.site.site_file import load_site
from sunfield.pipelines.cli.app import cli
from sunfield.pipelines.stream import build
from sunfield.transforms.live_job import LiveJob

import dataflow

ROOT = Path(__file__).parents[1]
SITE = ROOT / "tests/stored/v1/site.toml"
COMPOSE = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"]
OBJECTS = list(yaml.safe_load_all((ROOT / "deploy/kubernetes.yaml").read_text()))
PODS = [item["spec"]["template"] for item in OBJECTS if item["kind"] == "Deployment"]
CONTAINERS = [container for pod in PODS for container in pod["spec"]["containers"]]


def known_to_beam(flags):
    options = PipelineOptions(flags).get_all_options()
    assert {flag[2:].partition("=")[0] for flag in flags} - options.keys() <= {"machine_type"}
    return options


def test_the_manifest_follows_kubernetes_schemas():
    for item in OBJECTS:
        kubernetes_validate.validate(item, "1.33", strict=True)
    (service,) = (item for item in OBJECTS if item["kind"] == "Service")
    assert service["spec"]["selector"] in [pod["metadata"]["labels"] for pod in PODS]


def test_the_containers_run_commands_that_exist():
    commands = [service["command"] for service in COMPOSE.values() if "entrypoint" in service]
    commands += [container["args"] for container in CONTAINERS if "command" in container]
    assert len(commands) == 5
    for name, *arguments in commands:
        context = cli.commands[name].make_context(name, arguments)
        known_to_beam(context.meta.get("beam", []))
    for service in COMPOSE.values():
        shared = re.findall("service:(.*)", service.get("network_mode", ""))
        assert {*service.get("depends_on", []), *shared} <= COMPOSE.keys()
        assert all(COMPOSE[name]["command"] == ["sleep", "infinity"] for name in shared)


def test_the_images_agree_on_beam_and_flink():
    version = re.search(r"ARG BEAM=(\S+)", (ROOT / "deploy/Dockerfile").read_text())[1]
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert version in Requirement(project["dependencies"][0]).specifier
    assert f"apache-beam=={version}\n" in (ROOT / "requirements.lock").read_text()
    assert re.search(
        r"requirements.lock > (\S+)[^#]+--constraint \1 ", (ROOT / "deploy/Dockerfile").read_text()
    )
    (pools,) = (Requirement(one) for one in project["dependencies"] if "threadpoolctl" in one)
    assert "3.6.0" not in pools.specifier
    flink = re.search(r"beam-runners-flink-([\d.]+)", (ROOT / "deploy/java/flink.xml").read_text())
    images = {item["image"] for item in (*COMPOSE.values(), *CONTAINERS)}
    assert {image for image in images if "flink" in image} == {
        f"flink:{flink[1]}-java17",
        f"apache/beam_flink{flink[1]}_job_server:{version}",
    }


def test_the_dataflow_launcher_makes_a_graph_that_dataflow_can_take():
    words = f"{SITE.name} --brokers localhost:1 --project p --region r --image i --subnetwork=s"
    arguments = [str(SITE), *words.split()[1:]]
    given, flags = dataflow.parse([*arguments, "--out", "gs://bucket/out/"])
    options = known_to_beam(flags)
    assert re.fullmatch(r"[a-z][-a-z0-9]*[a-z0-9]", options["job_name"])
    assert (options["temp_location"], options["subnetwork"]) == ("gs://bucket/out/_dataflow", "s")

    pipeline = beam.Pipeline("FnApiRunner", PipelineOptions(["--streaming"]))
    build(pipeline, LiveJob(load_site(SITE), Broker(given.brokers, "demo"), "g", "out", None, "r"))
    graph = pipeline.to_runner_api()
    assert graph.ByteSize() < 10e6  # Dataflow's limit for a job's request.
    needed = {urn.split(":")[-2] for urn in graph.requirements}
    assert needed == {"splittable_dofn", "stateful"}
    with pytest.raises(SystemExit):
        dataflow.parse([*arguments, "--out", "folder"])
    with pytest.raises(SystemExit):
        dataflow.parse(
            [*arguments, "--out", "gs://bucket/out", "--kafka-config", "local.properties"]
        )
