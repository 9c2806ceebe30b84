"""From 500 to 5,000 profile meters at 1 Hz, with the agent on one core."""

import os
import struct
import time
from collections.abc import Iterator
from dataclasses import dataclass

from ..decode import MARK, Decoder, fields
from ..mqtt import Client
from ..process import Process, on_cores
from ..report import MIB, Row
from ..rig import MODBUS_TCP, Bench, Rig, Site, port_number
from ..truth import Changing, read_registers

MOST_MIB = {500: 48, 1000: 48, 2500: 128, 5000: 128}
"""By the number of meters."""
LINES = 500
"""Of one simulator."""
SAMPLE = 101
"""One message in this many is decoded."""
LINEAR = 1.2
LONGEST_GAP = 1.5

FLOATS = {
    **{f"Voltage/{phase}N": 1.0 for phase in "ABC"},
    **{f"Current/{phase}": 1.0 for phase in "ABC"},
    **{f"{kind}Power/{phase}": 0.001 for kind in ("Active", "Apparent", "Reactive") for phase in "ABC"},
}
"""The first input registers of an SDM630, with their scales."""


def _values(port: int) -> list[dict[str, float]]:
    floats = struct.unpack(f">{len(FLOATS)}f", read_registers(port, 4, 0, 2 * len(FLOATS)))
    return [{name: value * scale for (name, scale), value in zip(FLOATS.items(), floats, strict=True)}]


@dataclass
class Polls:
    count: int = 0
    longest_gap: float = 0
    checked: int = 0
    wrong: int = 0


def _watch(client: Client, truth: Changing, seconds: int) -> Polls:
    """Knows a poll by one name in its message, and times it by the message's own timestamp."""
    polls, decode, start = Polls(), Decoder(), int(time.time() * 1000)
    window = range(start, start + 1000 * seconds)
    latest: dict[str, int] = {}
    for message in client.listen(seconds + 2):
        if MARK not in message.payload:
            continue
        ms = next(value for number, value in fields(message.payload) if number == 1)
        polls.count += ms in window
        polls.longest_gap = max(polls.longest_gap, (ms - latest.get(message.topic, ms)) / 1000)
        latest[message.topic] = ms
        if ms in window and polls.count % SAMPLE == 0:
            for reading in decode(message):
                known = len(reading.values.keys() & truth.names)
                polls.checked += known
                polls.wrong += known - truth.right(reading.values)
    return polls


def _await_all(client: Client, agent: Process, meters: int) -> None:
    heard: set[str] = set()
    deadline = time.monotonic() + 120
    while len(heard) < meters:
        agent.check()
        if time.monotonic() > deadline:
            raise TimeoutError(f"only {len(heard)} of {meters} meters were heard: see {agent.log}")
        heard |= {message.topic for message in client.listen(1) if "/DDATA/" in message.topic}


def _all_cpu(rig: Rig) -> float:
    return time.process_time() + sum(process.cpu() for process in rig.processes)


@dataclass(frozen=True)
class Step:
    meters: int
    cpu: float
    """The share of a core."""
    memory: int
    row: Row


def _step(bench: Bench, meters: int, most_mib: int) -> Step:
    seconds, cores = bench.size(60, 5), os.sched_getaffinity(0)
    own = {max(cores)}
    with on_cores(cores - own or own), bench.rig("scale") as rig:
        client, site, ports = rig.broker(), Site(), list[str]()
        options = ["--port", MODBUS_TCP, "--changing", "--set", "device=sdm630"]
        while left := meters - len(ports):
            ports += rig.simulate("modbus", *options, count=min(left, LINES)).ports
        for index, port in enumerate(ports):
            site.alone(f"meter-{index}", port, "modbus", profile="eastron-sdm630")
        truth = Changing(lambda: _values(port_number(ports[0])))
        began = time.monotonic()
        with on_cores(own):
            agent = rig.agent(site)
        _await_all(client, agent, meters)
        start = time.monotonic() - began
        list(client.listen(bench.size(5, 2)))
        all_before, before, began = _all_cpu(rig), agent.cpu(), time.monotonic()
        polls = _watch(client, truth, seconds)
        elapsed = time.monotonic() - began
        cpu, memory, peak = (agent.cpu() - before) / elapsed, agent.memory(), agent.memory("VmHWM")
        others = (_all_cpu(rig) - all_before) / elapsed - cpu
        # A scrape takes memory, so it comes last.
        missed = int(rig.counter("metergate_missed_polls_total"))
        scraped = agent.memory("VmHWM")
    delivered = polls.count / meters / seconds
    on_time = not missed and delivered > 0.995 and polls.longest_gap <= LONGEST_GAP
    row = Row(
        f"{meters:,} profile meters on one core",
        f"Every poll on time, {most_mib} MiB",
        f"{cpu:.1%} of the core, {memory / MIB:.1f} MiB, {peak / MIB:.1f} at the peak and "
        f"{scraped / MIB:.1f} with a scrape; all heard in {start:.0f} s, {missed:,} polls missed, "
        f"{delivered:.1%} delivered, at most {polls.longest_gap:.2f} s apart; "
        f"{polls.wrong} wrong of {polls.checked:,} checked; "
        f"the simulators and the rest took {others:.0%} of a core",
        on_time and peak <= most_mib * MIB and polls.checked > 0 and not polls.wrong,
    )
    return Step(meters, cpu, memory, row)


def _added_memory(fewer: Step, more: Step) -> float:
    """KiB for each further meter."""
    return (more.memory - fewer.memory) / (more.meters - fewer.meters) / 1024


def measure(bench: Bench) -> Iterator[Row]:
    steps = []
    for meters, most_mib in MOST_MIB.items():
        steps.append(_step(bench, bench.size(meters, meters // 10), most_mib))
        yield steps[-1].row
    span = f"from {steps[0].meters:,} to {steps[-1].meters:,} meters"
    polls = [step.cpu / step.meters * 1e6 for step in steps]
    result = ", ".join(f"{each:.0f}" for each in polls) + " µs a poll"
    yield Row(f"CPU {span}", "Linear", result, max(polls) <= LINEAR * polls[0])
    added = list(map(_added_memory, steps, steps[1:]))
    result = ", ".join(f"{each:.1f}" for each in added) + " KiB for each further meter"
    yield Row(f"Memory {span}", "Linear", result, added[-1] <= LINEAR * _added_memory(steps[0], steps[-2]))
