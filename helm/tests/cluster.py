"""A namespace on the API server that .ci/kubernetes starts."""

import json
import os
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from chart import CHART, Object, helm, run, values

T = TypeVar("T")


def eventually(what: str, ask: Callable[[], T | None]) -> T:
    deadline = time.monotonic() + 60
    while not (answer := ask()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)
    return answer


@dataclass
class Namespace:
    name: str
    folder: Path
    check_log: str = ""

    def kubectl(self, *arguments: str | Path) -> str:
        return run("kubectl", "--namespace", self.name, *arguments)

    def get(self, kind: str, name: str) -> Object:
        """The object, or an empty one if there is none."""
        return json.loads(self.kubectl("get", kind, name, "--ignore-not-found", "--output=json") or "{}")

    def helm(self, *arguments: str | Path) -> str:
        return helm("--namespace", self.name, *arguments)

    def apply(self, example: str, *options: str, release: str = "site") -> None:
        """`helm upgrade --install`, which waits for the chart's check."""
        # The Prometheus Operator is not installed.
        common = ["--install", "--timeout=60s", "-f", str(values(example)), "--set=podMonitor.enabled=false"]
        with ThreadPoolExecutor() as pool:
            upgrade = pool.submit(self.helm, "upgrade", release, CHART, *common, *options)
            while not upgrade.done():
                pod = self.get("pod", f"{release}-metergate-check")
                if pod and pod["status"]["phase"] == "Pending":
                    self.run_check(pod)
                time.sleep(0.1)
            upgrade.result()

    def run_check(self, pod: Object) -> None:
        """As a kubelet would, runs each container's command on the pod's ConfigMap, and reports the end."""
        mount = self.folder / pod["metadata"]["uid"]
        mount.mkdir()
        for name, text in self.get("configmap", pod["spec"]["volumes"][0]["configMap"]["name"])[
            "data"
        ].items():
            (mount / name).write_text(text)
        phase, self.check_log = "Succeeded", ""
        for container in pod["spec"]["containers"]:
            path = container["volumeMounts"][0]["mountPath"]
            command = [
                os.environ["METERGATE"],
                *(word.replace(path, str(mount)) for word in container["args"]),
            ]
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            self.check_log += done.stdout + done.stderr
            phase = "Failed" if done.returncode else phase
        status = json.dumps({"status": {"phase": phase}})
        self.kubectl("patch", "pod", pod["metadata"]["name"], "--subresource=status", "--patch", status)
