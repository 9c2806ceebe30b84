"""From starting the process to its first reading at the broker."""

import shutil
import time
from collections.abc import Iterator
from statistics import median

from ..decode import Decoder
from ..mqtt import Client
from ..report import Row
from ..rig import MODBUS_TCP, Bench, Rig, Site
from .polls import is_poll


def _start(rig: Rig, client: Client, site: Site) -> float:
    command, decode = rig.configure(site), Decoder()
    started = time.time()
    agent = rig.spawn("metergate", command)
    for message in client.listen(10):
        if any(is_poll(reading) and reading.time_us >= started * 1e6 - 1000 for reading in decode(message)):
            agent.stop()
            list(client.listen(0.05))
            return 1000 * (message.time - started)
    raise TimeoutError(f"no reading came: see {agent.log}")


def measure(bench: Bench) -> Iterator[Row]:
    with bench.rig("start") as rig:
        client, site = rig.broker(), Site()
        site.alone("pmu", rig.simulate("pmu-modbus", "--port", MODBUS_TCP).ports[0], "pmu-modbus")
        times: dict[str, list[float]] = {"fresh": [], "existing": []}
        for _ in range(bench.size(10, 3)):
            shutil.rmtree(rig.data, ignore_errors=True)
            for samples in times.values():
                samples.append(_start(rig, client, site))
        for name, samples in times.items():
            result = f"{max(samples):.0f} ms at worst of {len(samples)}, median {median(samples):.0f}"
            yield Row(f"Start to first reading, {name} data directory", "100 ms", result, max(samples) <= 100)
