"""What the chart renders, and what it refuses."""

import os
import re
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from chart import CHART, EXAMPLES, files, helm, only, pod, render, run, values

PROJECT = CHART.parents[1]


def check(folder: Path, mounted: dict[str, str]) -> None:
    for name, text in mounted.items():
        (folder / name).write_text(text)
    for name in mounted:
        if name.endswith(".yaml"):
            run(os.environ["METERGATE"], "check", "--no-files", "--config", folder / name)


@pytest.mark.parametrize("example", EXAMPLES)
def test_each_example_lints(example: str) -> None:
    assert "0 chart(s) failed" in helm("lint", "--strict", CHART, "-f", values(example))


@pytest.mark.parametrize("version", ["1.27", "1.37"])
def test_each_example_fits_the_kubernetes_schemas(version: str, tmp_path: Path) -> None:
    # The Prometheus Operator's two kinds are not among the schemas.
    objects = [item for example in EXAMPLES for item in render(example) if "coreos" not in item["apiVersion"]]
    (tmp_path / "all.yaml").write_text(yaml.safe_dump_all(objects))
    validator = Path(sys.executable).with_name("kubernetes-validate")
    report = run(validator, "--strict", "-k", version, tmp_path / "all.yaml")
    assert report.count(" passed for ") == len(objects), report


@pytest.mark.parametrize("example", EXAMPLES)
def test_the_agent_accepts_each_rendered_file(example: str, tmp_path: Path) -> None:
    rendered = files(render(example))
    assert "edge-1.yaml" in rendered
    check(tmp_path, rendered)


def test_the_values_in_the_manual_render_and_are_accepted(tmp_path: Path) -> None:
    blocks = re.findall(
        r"```yaml\n(# \w+\.yaml\n.*?)```",
        (PROJECT / "docs/deployment.md").read_text(),
        re.DOTALL,
    )
    assert len(blocks) == 2
    for block in blocks:
        (tmp_path / "values.yaml").write_text(block)
        text = helm("template", "site", CHART, "-f", tmp_path / "values.yaml")
        check(tmp_path, files([item for item in yaml.safe_load_all(text) if item]))


def test_the_chart_and_compose_name_the_crates_version() -> None:
    version = tomllib.loads((PROJECT / "Cargo.toml").read_text())["workspace"]["package"]["version"]
    compose = yaml.safe_load((PROJECT / "packaging/compose/compose.yaml").read_text())
    assert pod(render("network"))["containers"][0]["image"] == f"metergate:{version}"
    assert compose["services"]["agent"]["image"] == f"metergate:{version}"


def test_one_release_is_one_pod_on_one_machine() -> None:
    objects = render("network")
    assert only(objects, "StatefulSet")["spec"]["replicas"] == 1
    affinity = pod(objects)["affinity"]["nodeAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"]
    assert affinity["nodeSelectorTerms"][0]["matchFields"][0]["values"] == ["edge-1"]
    assert (
        only(objects, "PersistentVolumeClaim")["metadata"]["annotations"]["helm.sh/resource-policy"] == "keep"
    )


def test_a_fleet_never_surges_and_gives_each_machine_its_own_id_and_meters() -> None:
    objects = render("fleet")
    assert only(objects, "DaemonSet")["spec"]["updateStrategy"]["rollingUpdate"]["maxSurge"] == 0
    assert pod(objects)["nodeSelector"] == {"metergate/agent": "true"}
    configs = [yaml.safe_load(text) for _, text in sorted(files(objects).items())]
    assert [config["node"]["id"] for config in configs] == [
        "edge-1",
        "pump-house",
        "edge-3",
    ]
    assert [list(config.get("meters", [])) for config in configs] == [
        ["feeder-1"],
        ["pump-1", "pump-2"],
        [],
    ]
    assert [config["buses"]["switchgear"].get("baud") for config in configs] == [
        None,
        19200,
        None,
    ]
    assert [config["commands"]["topics"] for config in configs] == [True, False, True]


def test_a_new_machine_or_meter_restarts_no_pod() -> None:
    changed = render(
        "fleet",
        "--set=fleet.nodes.edge-4.log.level=debug,fleet.nodes.edge-1.meters.feeder-1.address=7",
    )
    assert only(changed, "DaemonSet") == only(render("fleet"), "DaemonSet")


@pytest.mark.parametrize(
    ("change", "shared"),
    [
        ("config.node.id=other", ["line 192.0.2.20:502"]),
        (
            "config.buses.substation.port=tcp://192.0.2.21:4001",
            ["node id plant-a/edge-1"],
        ),
        ("config.node.id=other,config.buses.substation.port=tcp://192.0.2.21:4001", []),
    ],
)
def test_two_releases_collide_only_on_what_they_would_share(change: str, shared: list[str]) -> None:
    taken = {item["metadata"]["name"] for item in render("network")}
    second = render("network", f"--set={change}", release="second")
    assert [item["data"]["claim"] for item in second if item["metadata"]["name"] in taken] == shared


@pytest.mark.parametrize("example", ["network", "device-plugin", "fleet"])
def test_pods_are_locked_down(example: str) -> None:
    objects = render(example)
    for spec in (pod(objects), only(objects, "Pod")["spec"]):
        assert spec["securityContext"]["runAsNonRoot"] and not spec["automountServiceAccountToken"]
        assert spec["containers"][0]["securityContext"] == {
            "readOnlyRootFilesystem": True,
            "allowPrivilegeEscalation": False,
            "capabilities": {"drop": ["ALL"]},
        }


def test_a_serial_device_comes_from_a_plugin_or_from_the_host() -> None:
    assert pod(render("device-plugin"))["containers"][0]["resources"]["limits"]["example.com/serial"] == 1
    objects = render("host-path")
    assert pod(objects)["containers"][0]["securityContext"]["privileged"]
    assert pod(objects)["securityContext"]["supplementalGroups"] == [20]
    assert "port: /host/dev/serial/by-id/" in files(objects)["edge-1.yaml"]


def test_no_probe_that_restarts_depends_on_the_broker() -> None:
    container = pod(render("network", "--set=readyNeedsBroker=true"))["containers"][0]
    paths = [container[f"{probe}Probe"]["httpGet"]["path"] for probe in ("startup", "liveness", "readiness")]
    assert paths == ["/healthz", "/healthz", "/readyz"]


def test_sites_on_separate_networks_may_use_the_same_address() -> None:
    shared = "config.buses.switchgear.port=tcp://192.0.2.9:4001,fleet.separateNetworks=true"
    assert len(files(render("fleet", f"--set={shared}"))) == 3


@pytest.mark.parametrize(
    ("example", "change", "message"),
    [
        ("network", "nodeName=", "set nodeName"),
        ("network", "replicas=2", "replicas"),
        ("network", "config.node.group=", "config.node.group is required"),
        ("network", "config.mqtt.url=", "config.mqtt.url is required"),
        ("network", "config.node.data_dir=/tmp", "data_dir"),
        ("network", "config.http.listen=off", "http"),
        ("network", "config.mqtt.password=x", "password_file"),
        ("network", "config.meters.incomer.password=1", "password_file"),
        (
            "network",
            "config.buses.substation.port=/dev/ttyS0",
            "needs serial.resources",
        ),
        ("network", "terminationGracePeriodSeconds=5", "terminationGracePeriodSeconds"),
        ("network", "alerts.enabled=true", "podMonitor.enabled"),
        ("network", "config.http.password=x", "password_file"),
        ("network", "config.defaults.password=1", "password_file"),
        ("files-and-ports", "extraPorts=null", "add {containerPort: 4713, hostPort: 4713, protocol: UDP}"),
        ("files-and-ports", "config.commands.signers.night.key_file=night.pem", "signer night must name"),
        ("device-plugin", "serial.privilegedHostPath=true", "choose one"),
        ("fleet", "nodeName=edge-1", "does not apply"),
        ("fleet", "fleet.enabled=false", "needs fleet.enabled"),
        ("fleet", "config.node.id=same", "would share the node id"),
        (
            "fleet",
            "fleet.nodes.edge-3.node.id=pump-house",
            "edge-2 and edge-3 would share the node id",
        ),
        ("fleet", "config.mqtt.client_id=same", "would share the client id"),
        (
            "fleet",
            "config.buses.switchgear.port=tcp://192.0.2.9:4001",
            "would share the line",
        ),
    ],
)
def test_a_mistake_is_refused_by_name(example: str, change: str, message: str) -> None:
    with pytest.raises(RuntimeError, match=message):
        render(example, f"--set={change}")


def test_the_alerts_fire_when_they_should(tmp_path: Path) -> None:
    (tmp_path / "rules.yaml").write_text(
        yaml.safe_dump(only(render("device-plugin"), "PrometheusRule")["spec"])
    )
    (tmp_path / "alerts.yaml").write_text(Path(__file__).with_name("alerts.yaml").read_text())
    assert "SUCCESS" in run("promtool", "check", "rules", tmp_path / "rules.yaml")
    assert "SUCCESS" in run("promtool", "test", "rules", tmp_path / "alerts.yaml")


def test_the_default_values_lint_and_an_install_says_what_they_lack() -> None:
    assert "0 chart(s) failed" in helm("lint", CHART)
    with pytest.raises(RuntimeError, match="set nodeName"):
        helm("template", CHART)


def test_a_file_lies_beside_the_configuration_unless_it_is_a_private_key(tmp_path: Path) -> None:
    key = tmp_path / "key"
    key.write_text("-----BEGIN PUBLIC KEY-----\nAAAA\n-----END PUBLIC KEY-----\n")
    option = f"--set-file=files.room\\.pub\\.pem={key}"
    assert files(render("network", option))["room.pub.pem"] == key.read_text()
    key.write_text("-----BEGIN PRIVATE KEY-----")
    with pytest.raises(RuntimeError, match="is a private key"):
        render("network", option)
