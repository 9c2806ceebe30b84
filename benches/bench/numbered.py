"""Meters with numbered readings, and the record of which readings arrived and what was wrong with them."""

import time
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from .decode import Reading
from .mqtt import Message
from .rig import Rig, Site
from .truth import Steady

WIRE_US = 100_000
"""A capture time allows for the request's time on the wire, which an unpaced simulator does not take."""
RETRIES_US = 10_000_000


class Arrival(NamedTuple):
    connection: int
    """Which of the agent's connections to the broker carried it."""
    time: float


class Meter:
    """A simulator, and its place in `site`. Each of its polls carries the agent's count, `Link/Polls`."""

    def __init__(self, rig: Rig, site: Site, name: str, protocol: str, *options: str, **keys: object) -> None:
        self.name, self.streams = name, protocol == "c37118"
        port = [] if "--port" in options else ["--port", f"pty:{rig.folder / name}"]
        self.simulator = rig.simulate(protocol, "--numbered", "--counting", *port, *options, journal=True)
        groups = {} if self.streams else {"health": "10ms"}
        site.alone(name, self.simulator.ports[0], protocol, groups=groups, **keys)
        self.truth = Steady(self.simulator)
        self.sizes: dict[int, int] = {}
        """How many steady values each reading had, by the poll's count or the frame's time."""
        self.repeats: list[tuple[Arrival, Arrival]] = []
        self.checked = 0
        self._wrong: list[str] = []
        self._arrivals: dict[int, Arrival] = {}
        self._numbers: list[tuple[int, int]] = []

    def hear(self, message: Message, reading: Reading, connection: int = 0) -> None:
        values, size = reading.values, self.truth.checked(reading.values)
        self.checked += size
        self._wrong += [f"{self.name} at {reading.time_us}: {text}" for text in self.truth.wrong(values)]
        frame = reading.time_us if "Phasor/VA/Magnitude" in values else 0
        key = frame if self.streams else int(values.get("Link/Polls", 0))
        if not key:
            return
        self.sizes[key] = max(size, self.sizes.get(key, 0))
        # A birth repeats the present values.
        if "/DBIRTH/" in message.topic:
            return
        arrival = Arrival(connection, message.time)
        if earlier := self._arrivals.get(reading.time_us):
            self.repeats.append((earlier, arrival))
        self._arrivals[reading.time_us] = arrival
        if "Current/A" in values:
            self._numbers.append((round(values["Current/A"]), reading.time_us))

    def wrong(self) -> list[str]:
        """A steady value must be the simulator's, and a number that of a reply at the reading's time."""
        replies = defaultdict(list)
        for each in self.simulator.journal():
            replies[each.number].append(each.time_us)
        return self._wrong + [
            f"{self.name} at {at}: reply {number} was not given then"
            for number, at in self._numbers
            if not any(at - WIRE_US <= asked <= at + RETRIES_US for asked in replies[number])
        ]

    def taken(self, rig: Rig) -> int:
        """How many readings the agent has counted."""
        counters = ["frames", "late_frames"] if self.streams else ["polls"]
        return int(sum(rig.counter(f"metergate_{name}_total", self.name) for name in counters))

    def lost(self, taken: int) -> int:
        return (
            abs(taken - len(self.sizes)) if self.streams else len({*range(1, taken + 1)} - self.sizes.keys())
        )


def silence(rig: Rig, meters: Iterable[Meter]) -> None:
    """Returns once the agent has given them all up, so that its counts are final."""
    for meter in meters:
        meter.simulator.do("dead")
    deadline = time.monotonic() + 120
    while rig.counter("metergate_meter_up"):
        if time.monotonic() > deadline:
            raise TimeoutError("a silent meter stayed online")
        time.sleep(0.5)
