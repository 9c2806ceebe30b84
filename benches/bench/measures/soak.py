"""A whole site with faults for an hour. It runs only when it is named."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import cycle

from ..decode import Decoder
from ..numbered import Meter, silence
from ..proxy import Proxy
from ..report import MIB, Row, say
from ..rig import MODBUS_TCP, Bench, Rig, Site
from ..soak.commands import Commands
from ..soak.growth import Growth
from ..soak.intervals import PERIOD, Intervals

LINE_FAULTS = {
    "flip": 0.02,
    "noise": 0.02,
    "split": 0.01,
    "drop-reply": 0.005,
    "late": 0.002,
    "foreign": 0.002,
}
STREAM_FAULTS = {"flip": 0.001, "noise": 0.001, "repeat": 0.001, "pack": 0.01}
IN_FLIGHT = 30
"""Seconds before the end of a connection in which a reading may have been unconfirmed, on a busy machine."""


class Soak:
    def __init__(self, rig: Rig) -> None:
        self.rig, self.client, site = rig, rig.broker(), Site()
        period, allow = f"{PERIOD}s", ["relay:1", "clock"]
        serial = [
            Meter(rig, site, protocol, protocol, intervals=period, allow=allow)
            for protocol in ("pml-dte", "df1-3710", "seabus", "satec-ascii")
        ]
        # A PMU that has a time signal refuses to be set.
        pmu = Meter(rig, site, "pmu", "pmu-modbus", "--port", MODBUS_TCP, "--set", "sync=none", allow=allow)
        profiles = [
            Meter(
                rig,
                site,
                "sdm630",
                "modbus",
                "--set",
                "device=sdm630",
                profile="eastron-sdm630",
                intervals=period,
            ),
            Meter(rig, site, "sunspec", "modbus", "--port", MODBUS_TCP, profile="sunspec", intervals=period),
        ]
        stream = Meter(rig, site, "stream", "c37118", "--port", "tcp://127.0.0.1:0")
        self.meters = {meter.name: meter for meter in (*serial, pmu, *profiles, stream)}
        self.commands, self.intervals = Commands(self.client, [*serial, pmu]), Intervals(serial + profiles)
        self.uplink = Proxy(rig.broker_port)
        rig.broker_port = self.uplink.port
        self.agent = rig.agent(site)
        self.growth = Growth(self.agent, rig.data)
        self.faults: Counter[str] = Counter()
        self._decode, self._online = Decoder(), False
        self._connection_ends = [0.0]
        """When each of the agent's connections to the broker last carried data."""
        self._outages = (
            (meter, how) for how in cycle(["dead", "unplug", "disconnect"]) for meter in self.meters.values()
        )

    def listen(self, seconds: float) -> None:
        for message in self.client.listen(seconds):
            if "/NBIRTH/" in message.topic:
                self._connection_ends.append(message.time)
                self._online = True
            self.commands.hear(message)
            for reading in self._decode(message):
                self._connection_ends[-1] = message.time
                self.meters[reading.meter].hear(message, reading, len(self._connection_ends) - 1)
                self.intervals.hear(reading)
        self.agent.check()

    def wait_until(self, condition: Callable[[], bool]) -> None:
        """It gives up in silence, because what is still missing then shows in the rows."""
        deadline = time.monotonic() + 180
        while not condition() and time.monotonic() < deadline:
            self.listen(1)

    def interrupt_a_meter(self, seconds: float) -> None:
        meter, how = next(self._outages)
        meter.simulator.do(how, **{} if how == "disconnect" else {"ms": int(1000 * seconds)})
        self.faults["meter outages"] += 1

    def round(self, seconds: int) -> None:
        """Every round has the same faults, so that one part of the run can be compared with another."""
        start, steps = time.monotonic(), 60
        for step in range(steps):
            if step % 10 == 2:
                self.interrupt_a_meter(max(seconds / 15, 5))
            if step == 20:
                self.uplink.discarding = True
            elif step == 22:
                self.uplink.cut(seconds / 10)
                self._online = False
                self.faults["broker outages"] += 1
            elif step == 45:
                self.meters["satec-ascii"].simulator.do("set", key="power-cycle", value="true")
                self.faults["meter outages"] += 1
            # The broker keeps no command for an agent that is away.
            elif self._online and step not in (19, 21):
                self.commands.send()
            self.listen(start + seconds * (step + 1) / steps - time.monotonic())
            self.growth.sample()

    def readings_rows(self, seconds: int, taken: dict[Meter, int]) -> Iterator[Row]:
        wrong = [text for meter in taken for text in meter.wrong()]
        lost = {meter.name: meter.lost(count) for meter, count in taken.items()}
        for text in wrong[:10] + [f"{name}: {count} lost" for name, count in lost.items() if count]:
            say(f"  {text}")
        faults = ", ".join(f"{count:,} {name}" for name, count in self.faults.items())
        yield Row(
            f"Soak of {len(taken)} meters for {seconds // 60} minutes, with {faults}",
            "No wrong value",
            f"{len(wrong)} wrong of {sum(meter.checked for meter in taken):,}",
            not wrong and all(meter.checked for meter in taken),
        )
        repeats = [pair for meter in taken for pair in meter.repeats]
        needless = sum(
            first.connection == again.connection
            or first.time < self._connection_ends[first.connection] - IN_FLIGHT
            for first, again in repeats
        )
        # An agent that stopped polling would lose nothing.
        least = min(count for meter, count in taken.items() if not meter.streams)
        yield Row(
            "Its readings",
            "None lost, and repeats only of those in flight",
            f"{sum(lost.values())} lost of {sum(taken.values()):,}; {len(repeats):,} repeated, "
            f"{needless} of them not in flight; at least {least:,} polls of each meter",
            not any(lost.values()) and not needless and least > seconds / 2,
        )


def measure(bench: Bench) -> Iterator[Row]:
    rounds, seconds = bench.size(12, 4), bench.size(300, 30)
    with bench.rig("soak") as rig, closing((soak := Soak(rig)).uplink):
        meters = soak.meters.values()
        soak.wait_until(lambda: all(meter.sizes for meter in meters))
        start = time.time()
        for meter in meters:
            for fault, chance in (STREAM_FAULTS if meter.streams else LINE_FAULTS).items():
                meter.simulator.do("chance", fault=fault, chance=chance)
        for done in range(rounds):
            soak.round(seconds)
            memory, descriptors, files = soak.growth.samples[-1]
            say(
                f"  round {done + 1} of {rounds}: {memory / MIB:.1f} MiB, {descriptors} descriptors, "
                f"{sum(files.values()) / MIB:.1f} MiB on the disk"
            )
        end = time.time()

        for meter in meters:
            struck = meter.simulator.do("faults")["faults"]
            soak.faults["line faults"] += sum(struck.get(fault, 0) for fault in LINE_FAULTS | STREAM_FAULTS)
            meter.simulator.do("calm")
        soak.wait_until(lambda: soak.intervals.reach(end))
        silence(rig, meters)
        taken = {meter: meter.taken(rig) for meter in meters}
        soak.wait_until(lambda: not rig.counter("metergate_spool_records"))
        soak.listen(3)
        panics = int(rig.counter("metergate_task_restarts_total"))
        soak.agent.stop()
        rows = [
            *soak.readings_rows(rounds * seconds, taken),
            soak.intervals.row(start, end),
            soak.commands.row(),
            Row("Its tasks", "None fails", f"{panics} failed", not panics),
            *soak.growth.rows(len(soak.commands.sent), soak.intervals.energies),
        ]
        # An hour is too long to repeat for the sake of its logs.
        rig.keep |= not all(row.met for row in rows)
    yield from rows
