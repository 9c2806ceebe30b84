"""The guards that depend on what is already installed, against a stand-in for the Kubernetes API."""

import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from chart import CHART, Object, helm, render, values

KINDS = {
    "/api/v1": ["ConfigMap", "PersistentVolumeClaim", "Pod", "Secret", "Service"],
    "/apis/apps/v1": ["DaemonSet", "StatefulSet"],
}
APPS = {"groupVersion": "apps/v1", "version": "v1"}


def documents(installed: list[Object]) -> dict[str, Object]:
    """What the API answers, by path, once the release `site` has been installed."""
    found: dict[str, Object] = {
        "/version": {"major": "1", "minor": "32", "gitVersion": "v1.32.0"},
        "/api": {"kind": "APIVersions", "versions": ["v1"]},
        "/apis": {
            "kind": "APIGroupList",
            "groups": [{"name": "apps", "versions": [APPS], "preferredVersion": APPS}],
        },
    }
    for api, kinds in KINDS.items():
        resources = [
            {
                "name": f"{kind.lower()}s",
                "kind": kind,
                "namespaced": True,
                "verbs": ["get"],
            }
            for kind in kinds
        ]
        found[api] = {
            "kind": "APIResourceList",
            "groupVersion": api.split("/", 2)[2],
            "resources": resources,
        }
        for item in (item for item in installed if item["kind"] in kinds):
            owner = {
                "meta.helm.sh/release-name": "site",
                "meta.helm.sh/release-namespace": "metering",
            }
            item["metadata"]["annotations"] = owner
            found[f"{api}/namespaces/metering/{item['kind'].lower()}s/{item['metadata']['name']}"] = item
    return found


@contextmanager
def cluster(installed: list[Object]) -> Iterator[str]:
    answers = documents(installed)

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            answer = answers.get(self.path.partition("?")[0])
            self.send_response(200 if answer else 404)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps(answer or {}).encode())

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def apply(folder: Path, installed: str, release: str, example: str, change: str = "") -> str:
    with cluster(render(installed)) as url:
        kubeconfig = {
            "clusters": [{"name": "test", "cluster": {"server": url}}],
            "contexts": [
                {
                    "name": "test",
                    "context": {"cluster": "test", "namespace": "metering"},
                }
            ],
            "current-context": "test",
        }
        (folder / "kubeconfig").write_text(json.dumps(kubeconfig))
        options = [
            f"--kubeconfig={folder}/kubeconfig",
            "--dry-run=server",
            "--disable-openapi-validation",
        ]
        return helm(
            "install",
            release,
            CHART,
            *options,
            "-f",
            values(example),
            f"--set=podMonitor.enabled=false,{change}",
        )


def test_a_fleet_can_rename_a_node(tmp_path: Path) -> None:
    assert "region-north/new" in apply(tmp_path, "fleet", "site", "fleet", "fleet.nodes.edge-2.node.id=new")


def test_an_id_cannot_move_between_machines_in_one_step(tmp_path: Path) -> None:
    swap = "fleet.nodes.edge-2.node.id=new,fleet.nodes.edge-3.node.id=pump-house"
    with pytest.raises(RuntimeError, match="edge-2 still has the node id region-north/pump-house"):
        apply(tmp_path, "fleet", "site", "fleet", swap)


@pytest.mark.parametrize(("before", "after"), [("network", "fleet"), ("fleet", "network")])
def test_a_release_cannot_change_mode(before: str, after: str, tmp_path: Path) -> None:
    with pytest.raises(RuntimeError, match="uninstall the release first"):
        apply(tmp_path, before, "site", after)


def test_a_second_release_cannot_take_a_line(tmp_path: Path) -> None:
    with pytest.raises(RuntimeError, match=r"metergate-line-192-0-2-20-502.*cannot be imported"):
        apply(tmp_path, "network", "second", "network", "config.node.id=other")
