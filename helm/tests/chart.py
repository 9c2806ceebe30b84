"""Renders the chart for the tests. HELM and METERGATE name the two binaries; .ci/chart sets them."""

import os
import subprocess
from pathlib import Path
from typing import Any

import yaml

CHART = Path(__file__).parents[1] / "metergate"
EXAMPLES = sorted(path.name.removesuffix("-values.yaml") for path in CHART.glob("ci/*-values.yaml"))
Object = dict[str, Any]


def run(*command: str | Path) -> str:
    """The command's output. A failure raises RuntimeError with all that it printed."""
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise RuntimeError(done.stdout + done.stderr)
    return done.stdout


def helm(*arguments: str | Path) -> str:
    return run(os.environ["HELM"], *arguments)


def values(example: str) -> Path:
    return CHART / "ci" / f"{example}-values.yaml"


def render(example: str, *options: str, release: str = "site") -> list[Object]:
    text = helm(
        "template",
        release,
        CHART,
        "--namespace=metering",
        "-f",
        values(example),
        *options,
    )
    return [document for document in yaml.safe_load_all(text) if document]


def only(objects: list[Object], *kinds: str) -> Object:
    (found,) = (item for item in objects if item["kind"] in kinds)
    return found


def pod(objects: list[Object]) -> Object:
    return only(objects, "StatefulSet", "DaemonSet")["spec"]["template"]["spec"]


def files(objects: list[Object]) -> dict[str, str]:
    """The configuration files that the agent's pod mounts."""
    name = pod(objects)["volumes"][0]["configMap"]["name"]
    return dict(only([item for item in objects if item["metadata"]["name"] == name], "ConfigMap")["data"])
