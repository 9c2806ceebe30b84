"""The table of results."""

import math
import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

MIB = 1 << 20


class Row(NamedTuple):
    measure: str
    target: str
    result: str
    met: bool | None = None
    """None for a figure that is shown and not judged."""


def say(text: str) -> None:
    print(time.strftime("%H:%M:%S"), text, file=sys.stderr, flush=True)


def stolen() -> float:
    """Seconds for which the host of this virtual machine has kept its cores waiting."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def percentile(samples: Sequence[float], share: float) -> float:
    """By nearest rank, so it is always one of the samples."""
    return sorted(samples)[math.ceil(share * len(samples)) - 1]


def delay_row(name: str, most: int, seconds: Sequence[float]) -> Row:
    median, p99, worst = (1000 * percentile(seconds, share) for share in (0.5, 0.99, 1))
    result = f"{p99:.2f} ms; median {median:.2f}, worst {worst:.1f} of {len(seconds):,}"
    return Row(name, f"99% under {most} ms", result, p99 < most)


def version(binary: Path) -> str:
    return subprocess.check_output([binary, "--version"], text=True).strip()


def heading(binary: Path, quick: bool) -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1 << 30)
    return (
        f"{version(binary)} on {len(os.sched_getaffinity(0))} cores of "
        f"{model[1] if model else platform.machine()}, {memory:.0f} GiB, "
        f"Linux {platform.release().partition('-')[0]}. "
        f"Load average at the start: {os.getloadavg()[0]:.1f}."
        + (" A quick run is too small to judge." if quick else "")
    )


def table(rows: Sequence[Row], judged: bool) -> str:
    verdicts = {True: "met", False: "**missed**"} if judged else {}
    lines = ["| Measure | Target | Result | |", "|---|---|---|---|"]
    for row in rows:
        verdict = "" if row.met is None else verdicts.get(row.met, "")
        lines.append(f"| {row.measure} | {row.target} | {row.result} | {verdict} |")
    return "\n".join(lines)
