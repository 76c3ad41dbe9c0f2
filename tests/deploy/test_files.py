"""The deployment files pass their validators, and agree with the product."""

import json
import runpy

import pytest
import yaml

from tests.deploy.tools import DEPLOY, passes
from tests.servers.support import ROOT
from worker.cli.arguments import parser
from worker.config.load import load

COMPOSE = DEPLOY / "compose" / "compose.yaml"
KUBERNETES = DEPLOY / "kubernetes"


def test_the_dockerfile():
    passes("hadolint", ROOT / "Dockerfile")


def test_compose():
    passes("check-jsonschema", "--builtin-schema", "vendor.compose-spec", COMPOSE)
    services = yaml.safe_load(COMPOSE.read_text())["services"]
    for service in services.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        for name, value in service.get("environment", {}).items():
            assert "PASSWORD" not in name or value.startswith("${")
        for volume in service["volumes"]:
            assert not volume.startswith(".") or (COMPOSE.parent / volume.split(":")[0]).exists()
        if "build" in service:
            parser().parse_args(service["command"])
            assert load(COMPOSE.with_name("config.yaml"), service["environment"]).redis.password


def test_kubernetes():
    resources = yaml.safe_load((KUBERNETES / "kustomization.yaml").read_text())["resources"]
    passes("kubernetes-validate", "--strict", *(KUBERNETES / name for name in resources))
    deployment = yaml.safe_load((KUBERNETES / "deployment.yaml").read_text())
    parser().parse_args(deployment["spec"]["template"]["spec"]["containers"][0]["args"])
    config = load(KUBERNETES / "config.yaml", {})
    scaling = yaml.safe_load((KUBERNETES / "optional" / "scale-on-lag.yaml").read_text())
    watched = scaling["spec"]["triggers"][0]["metadata"]
    assert (watched["consumerGroup"], watched["topic"]) == (
        config.kafka.group,
        config.topics.sensors,
    )


def test_prometheus_and_its_rules():
    passes("promtool", "check", "config", DEPLOY / "prometheus" / "prometheus.yml")
    passes("promtool", "test", "rules", ROOT / "tests" / "deploy" / "rules_test.yml")


def test_alertmanager():
    passes("amtool", "check-config", DEPLOY / "alertmanager" / "alertmanager.yml")


@pytest.mark.parametrize("name", ["fleet", "asset", "workers"])
def test_a_dashboard_is_what_its_script_writes(name):
    built = runpy.run_path(DEPLOY / "grafana" / "build.py")["DASHBOARDS"][name]
    assert json.loads((DEPLOY / "grafana" / "dashboards" / f"{name}.json").read_text()) == built
