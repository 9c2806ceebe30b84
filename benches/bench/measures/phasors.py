"""The share of synchrophasor frames that arrive, at 240 a second."""

import time
from collections import Counter
from collections.abc import Iterator

from ..decode import Decoder
from ..report import Row
from ..rig import MODBUS_TCP, Bench, Site

RATE = 240


def measure(bench: Bench) -> Iterator[Row]:
    with bench.rig("phasors") as rig:
        client, site, decode = rig.broker(), Site("protobuf"), Decoder()
        simulator = rig.simulate("pmu-modbus", "--port", MODBUS_TCP, "--set", f"frame-rate={RATE}")
        site.alone("pmu", simulator.ports[0], "pmu-modbus", phasors="stream")
        agent = rig.agent(site)
        start, seconds = int(time.time()) + 3, bench.size(30, 4)
        messages = list(client.listen(seconds + 4))
        cpu = agent.cpu() / (seconds + 4)
        # A frame's time is the PMU's own, so it says which frame it is.
        frames = Counter(
            round(reading.time_us * RATE / 1e6)
            for message in messages
            for reading in decode(message)
            if "Phasor/VA/Magnitude" in reading.values
        )
        copies = [frames[frame] for frame in range(start * RATE, (start + seconds) * RATE)]
        share, repeated = copies.count(1) / len(copies), sum(count > 1 for count in copies)
        yield Row(
            f"Synchrophasors at {RATE} frames a second",
            "99.9%, each once",
            f"{share:.2%} of {len(copies):,}: {copies.count(0)} lost, {repeated} repeated; "
            f"{cpu:.1%} of a core",
            share >= 0.999 and not repeated,
        )
