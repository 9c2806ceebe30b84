"""Many Modbus TCP PMUs at 1 Hz: the registers that every contender reads, and what reading them costs."""

import struct
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

from .decode import Decoder, Reading
from .mqtt import Client, Message
from .process import Process
from .report import MIB
from .rig import MODBUS_TCP, Bench, Rig, Site, Table, port_number
from .truth import Changing, read_registers


def _each(prefix: str, names: str, scale: float) -> list[tuple[str, float]]:
    return [(f"{prefix}/{name}", scale) for name in names.split()]


BLOCKS = {
    13952: [
        *_each("Voltage", "AN BN CN", 0.1),
        *_each("Current", "A B C", 0.01),
        *_each("ActivePower", "A B C", 0.001),
        *_each("ReactivePower", "A B C", 0.001),
        *_each("ApparentPower", "A B C", 0.001),
        *_each("PowerFactor", "A B C", 0.001),
    ],
    14336: [
        (f"{name}/Total", 0.001) for name in ("ActivePower", "ReactivePower", "ApparentPower", "PowerFactor")
    ],
    14912: [
        *_each("Sequence/Voltage", "Positive Negative Zero", 0.1),
        *_each("Unbalance", "NegativeSequence/Voltage ZeroSequence/Voltage", 0.1),
        *_each("Sequence/Current", "Positive Negative Zero", 0.01),
        *_each("Unbalance", "NegativeSequence/Current ZeroSequence/Current", 0.1),
    ],
}
"""By first register, each 32-bit value's name and scale. No holes, so all that is decoded counts."""
SCALES = dict(value for block in BLOCKS.values() for value in block)

Decode = Callable[[Message], list[Reading]]
Contender = Callable[[Rig, Sequence[int]], tuple[Process, Decode]]
"""Starts polling the PMUs on these ports."""


def _pmu_values(port: int) -> list[dict[str, float]]:
    blocks = []
    for first, block in BLOCKS.items():
        words = struct.iter_unpack(">Hh", read_registers(port, 3, first, 2 * len(block)))
        counts = (high << 16 | low for low, high in words)
        blocks.append({name: count * scale for (name, scale), count in zip(block, counts, strict=True)})
    return blocks


class Tally(NamedTuple):
    right: int
    wrong: int
    unchecked: int
    """Values outside `BLOCKS`."""
    payload_bytes: int
    packet_bytes: int


@dataclass(frozen=True)
class Cost:
    meters: int
    seconds: int
    cpu: float
    kernel_share: float
    memory: int
    heap: int
    tally: Tally
    missed_polls: int | None
    calls: dict[str, float]
    """System calls for each poll, the most frequent first."""

    @property
    def cpu_per_value(self) -> float:
        return self.cpu / self.tally.right

    @property
    def delivered(self) -> float:
        """The share of the values that were due."""
        return self.tally.right / (self.meters * self.seconds * len(SCALES))

    @property
    def resident(self) -> str:
        return f"{self.memory / MIB:.1f} MiB"


def metergate(
    form: str = "sparkplug", default_poll: bool = False, binary: Path | None = None, **sections: Table
) -> Contender:
    def start(rig: Rig, ports: Sequence[int]) -> tuple[Process, Decode]:
        site = Site(form, **sections)
        keys = {} if default_poll else {"include": list(SCALES)}
        for index, port in enumerate(ports):
            site.alone(f"pmu-{index}", f"modbus-tcp://127.0.0.1:{port}", "pmu-modbus", **keys)
        return rig.agent(site, binary), Decoder()

    return start


def run(bench: Bench, contender: Contender, meters: int, seconds: int, settle: int, trace: int = 0) -> Cost:
    """The window opens `settle` seconds after the last meter's first reading.

    The agent's system calls are counted for `trace` seconds after the window, since tracing takes CPU.
    """
    with bench.rig("fleet") as rig:
        client = rig.broker()
        simulator = rig.simulate("pmu-modbus", "--port", MODBUS_TCP, "--changing", count=meters)
        ports = [port_number(port) for port in simulator.ports]
        truth = Changing(lambda: _pmu_values(ports[0]))
        process, decode = contender(rig, ports)
        heard: set[str] = set()
        for _ in range(90):
            process.check()
            heard |= {each.meter for message in client.listen(1) for each in decode(message) if each.values}
            if len(heard) == meters:
                break
        else:
            raise TimeoutError(f"only {len(heard)} of {meters} meters were heard: see {process.log}")
        # Polls may come in a burst each second, which the edges of the window must not split.
        settling = list(client.listen(settle + 0.5))
        ticks, before = process.ticks(), process.cpu()
        messages = list(client.listen(seconds))
        cpu = process.cpu() - before
        user, kernel = (now - then for now, then in zip(process.ticks(), ticks, strict=True))
        memory, heap = process.memory(), process.memory("RssAnon")
        # A scrape takes memory, so it comes last.
        ours = isinstance(decode, Decoder)
        missed = int(rig.counter("metergate_missed_polls_total")) if ours else None
        calls = _calls(client, process, trace) if ours and trace else Counter()
        process.stop()
        _tally(settling, decode, truth)  # It may hold births.
        tally = _tally(messages, decode, truth)
        if not tally.right:
            raise RuntimeError(f"no value arrived right: see {process.log}")
        each_poll = {name: count / meters / trace for name, count in calls.most_common()}
        return Cost(
            meters, seconds, cpu, kernel / max(user + kernel, 1), memory, heap, tally, missed, each_poll
        )


def _calls(client: Client, process: Process, seconds: int) -> Counter[str]:
    with ThreadPoolExecutor() as pool:
        calls = pool.submit(process.system_calls, seconds)
        while not calls.done():
            list(client.listen(0.2))
    return calls.result()


def _tally(messages: Sequence[Message], decode: Decode, truth: Changing) -> Tally:
    right = checked = total = 0
    for reading in (reading for message in messages for reading in decode(message)):
        right += truth.right(reading.values)
        checked += len(reading.values.keys() & SCALES.keys())
        total += len(reading.values)
    payloads, packets = sum(len(each.payload) for each in messages), sum(each.size for each in messages)
    return Tally(right, checked - right, total - checked, payloads, packets)


def steady(bench: Bench, contender: Contender) -> Cost:
    """100 meters, for one whole round of the agent's once-a-minute background work."""
    return run(bench, contender, bench.size(100, 10), bench.size(60, 5), bench.size(5, 2), bench.size(5, 2))


@cache
def trimmed(bench: Bench) -> Cost:
    """The run that `cpu` and `profiles` share."""
    return steady(bench, metergate())
