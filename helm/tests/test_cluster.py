"""The chart's life on a real API server, and the guards that depend on what is installed there."""

import json
import secrets
from pathlib import Path

import pytest
import yaml
from chart import CHART, Object, run
from cluster import Namespace, eventually

NAME = "site-metergate"


@pytest.fixture
def namespace(tmp_path: Path) -> Namespace:
    made = Namespace(f"test-{secrets.token_hex(4)}", tmp_path)
    run("kubectl", "create", "namespace", made.name)
    eventually("the namespace's account", lambda: made.get("serviceaccount", "default"))
    return made


def agent_with(namespace: Namespace, image: str) -> Object:
    def ask() -> Object | None:
        pod = namespace.get("pod", f"{NAME}-0")
        return pod if pod and pod["spec"]["containers"][0]["image"].endswith(image) else None

    return eventually(f"a pod with the image {image}", ask)


def files(namespace: Namespace) -> dict[str, str]:
    return namespace.get("configmap", NAME)["data"]


def address(namespace: Namespace) -> int:
    return yaml.safe_load(files(namespace)["edge-1.yaml"])["meters"]["incomer"]["address"]


def test_an_install_without_values_says_what_is_missing(namespace: Namespace) -> None:
    with pytest.raises(RuntimeError, match=r"set nodeName.*config\.node\.group.*config\.mqtt\.url"):
        namespace.helm("install", "site", CHART)


def test_install_upgrade_roll_back_and_uninstall_in_a_restricted_namespace(namespace: Namespace) -> None:
    run("kubectl", "label", "namespace", namespace.name, "pod-security.kubernetes.io/enforce=restricted")
    namespace.apply("network", "--set=image.tag=old")
    first = agent_with(namespace, ":old")
    volume = namespace.get("pvc", NAME)["metadata"]["uid"]

    namespace.apply("network", "--set=image.tag=old,config.meters.incomer.address=2")
    assert address(namespace) == 2
    assert namespace.get("statefulset", NAME)["metadata"]["generation"] == 1, "it would restart the agent"

    namespace.apply("network", "--set=image.tag=new,config.meters.incomer.address=3")
    assert agent_with(namespace, ":new")["metadata"]["uid"] != first["metadata"]["uid"]

    namespace.helm("rollback", "site", "1")
    agent_with(namespace, ":old")
    assert address(namespace) == 1

    namespace.helm("uninstall", "site")
    eventually("the pod to go", lambda: not namespace.get("pod", f"{NAME}-0"))
    assert namespace.kubectl("get", "configmaps", "--output=name") == ""
    kept = namespace.get("pvc", NAME)["metadata"]
    assert kept["uid"] == volume and "deletionTimestamp" not in kept


def test_a_mistake_stops_the_upgrade_and_changes_nothing(namespace: Namespace) -> None:
    namespace.apply("network")
    with pytest.raises(RuntimeError, match="pre-upgrade hooks failed"):
        namespace.apply("network", "--set=config.meters.incomer.address=2,config.meters.incomer.intervall=1s")
    assert "intervall" in namespace.check_log
    assert address(namespace) == 1

    namespace.apply("network", "--set=config.meters.incomer.address=2")
    assert address(namespace) == 2


def test_a_profile_a_signer_and_a_udp_port_arrive_and_a_rollback_takes_them_away(
    namespace: Namespace,
) -> None:
    namespace.apply("network")
    with pytest.raises(RuntimeError, match="pre-upgrade hooks failed"):
        namespace.apply("files-and-ports", "--set=files.chiller\\.toml=rows = 1")
    assert "chiller.toml" in namespace.check_log

    namespace.apply("files-and-ports")
    assert sorted(files(namespace)) == ["chiller.toml", "control-room.pub.pem", "edge-1.yaml"]
    container = namespace.get("statefulset", NAME)["spec"]["template"]["spec"]["containers"][0]
    assert {"name": "phasors", "containerPort": 4713, "hostPort": 4713, "protocol": "UDP"} in container[
        "ports"
    ]

    namespace.helm("rollback", "site", "1")
    assert list(files(namespace)) == ["edge-1.yaml"]


def test_a_second_release_cannot_take_a_bus(namespace: Namespace) -> None:
    namespace.apply("network")
    with pytest.raises(RuntimeError, match=r"metergate-line-192-0-2-20-502.*cannot be imported"):
        namespace.apply("network", "--set=config.node.id=other", release="second")


def test_a_fleet_has_a_pod_for_each_labelled_machine_and_moves_an_id_only_in_two_steps(
    namespace: Namespace,
) -> None:
    labels = {"edge-1": {"metergate/agent": "true"}, "edge-2": {"metergate/agent": "true"}, "edge-3": {}}
    nodes = [
        {"apiVersion": "v1", "kind": "Node", "metadata": {"name": n, "labels": labels[n]}} for n in labels
    ]
    (namespace.folder / "nodes.yaml").write_text(yaml.safe_dump_all(nodes))
    namespace.kubectl("apply", "-f", namespace.folder / "nodes.yaml")
    # No kubelet will report that they are ready.
    namespace.kubectl("patch", "-f", namespace.folder / "nodes.yaml", "--patch", '{"spec": {"taints": []}}')
    namespace.apply("fleet")
    eventually("two pods", lambda: len(json.loads(namespace.kubectl("get", "pods", "-o=json"))["items"]) == 2)

    rename, move = "--set=fleet.nodes.edge-2.node.id=new", "--set=fleet.nodes.edge-3.node.id=pump-house"
    with pytest.raises(RuntimeError, match="edge-2 still has the node id region-north/pump-house"):
        namespace.apply("fleet", rename, move)
    namespace.apply("fleet", rename)
    namespace.apply("fleet", rename, move)
    assert yaml.safe_load(files(namespace)["edge-3.yaml"])["node"]["id"] == "pump-house"


@pytest.mark.parametrize(("before", "after"), [("network", "fleet"), ("fleet", "network")])
def test_a_release_cannot_change_mode(before: str, after: str, namespace: Namespace) -> None:
    namespace.apply(before)
    with pytest.raises(RuntimeError, match="uninstall the release first"):
        namespace.apply(after)
