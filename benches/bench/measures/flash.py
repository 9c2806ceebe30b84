"""Bytes written to the disk in a day, for 32 meters with a healthy uplink."""

import subprocess
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from ..decode import MARK
from ..report import Row, version
from ..rig import FORMS, Bench, Site, Table

METERS = 32
HOST = "scada"
CASES: dict[str, tuple[str, dict[str, Table]]] = {
    **{name: (form, {}) for form, name in FORMS.items()},
    "Sparkplug with a primary host": ("sparkplug", {"sparkplug": {"primary_host": HOST}}),
}


class Day(NamedTuple):
    written: float
    payload: float
    syncs: float | None

    def __str__(self) -> str:
        syncs = "syncs not counted" if self.syncs is None else f"{self.syncs:,.0f} syncs"
        return (
            f"{self.written / 1e6:,.0f} MB and {syncs}; "
            f"{self.written / self.payload:.3f} x the payload of {self.payload / 1e6:,.0f} MB"
        )


def _day(bench: Bench, binary: Path, form: str, sections: dict[str, Table]) -> Day:
    # Ten minutes hold one of the writes with which the agent tries the disk.
    seconds = bench.size(600, 20)
    with bench.rig("flash") as rig, ThreadPoolExecutor() as pool:
        kind = subprocess.check_output(
            ["stat", "--file-system", "--format=%T", rig.folder], text=True
        ).strip()
        if kind in ("tmpfs", "ramfs"):
            raise RuntimeError(f"{rig.folder} is in memory ({kind}), where nothing reaches a disk")
        client, site = rig.broker(), Site(form, **sections)
        for index, port in enumerate(rig.simulate("seabus", count=METERS).ports):
            site.alone(f"feeder-{index}", port, "seabus")
        agent = rig.agent(site, binary)
        list(client.listen(3))
        client.publish(f"spBv1.0/STATE/{HOST}", b'{"online": true, "timestamp": 1}')
        list(client.listen(bench.size(15, 5)))
        began, before = time.monotonic(), agent.written()
        tracing = pool.submit(agent.system_calls, seconds)
        messages = list(client.listen(seconds))
        written, days = agent.written() - before, (time.monotonic() - began) / 86_400
        calls = tracing.result()
    polls = sum(each.topic.endswith("/telemetry") or MARK in each.payload for each in messages)
    if polls < 0.5 * METERS * seconds:
        raise RuntimeError(f"only {polls} of {METERS * seconds} polls arrived")
    if not written and calls["pwrite64"]:
        raise RuntimeError(f"the kernel counts no writes on this file system ({kind})")
    syncs = sum(count for name, count in calls.items() if "sync" in name) / days if calls else None
    return Day(written / days, sum(len(each.payload) for each in messages) / days, syncs)


def measure(bench: Bench) -> Iterator[Row]:
    binaries = [bench.binary, *filter(None, [bench.baseline])]
    # Bytes are counted for each process, so they can all run at once.
    with ThreadPoolExecutor(len(CASES) * len(binaries)) as pool:
        runs = {name: [pool.submit(_day, bench, each, *CASES[name]) for each in binaries] for name in CASES}
    for name in CASES:
        ours, *older = (run.result() for run in runs[name])
        shares = [ours.written / day.written for day in older]
        yield Row(
            f"Disk writes in a day, {METERS} meters, {name}",
            "A tenth of the baseline's, or 2 x the payload",
            str(ours) + "".join(f"; {share:.1%} of the baseline's" for share in shares),
            ours.written <= 2 * ours.payload or any(share <= 0.1 for share in shares),
        )
        for binary, day in zip(binaries[1:], older, strict=True):
            yield Row(f"The same: the baseline, {version(binary)}", "", str(day))
