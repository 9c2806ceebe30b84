"""Replay of a 24-hour backlog: speed, memory and bytes on disk."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from statistics import mean

from ..decode import MARK, Decoder, fields
from ..mqtt import Client, Message
from ..process import Process
from ..report import MIB, Row
from ..rig import Bench, Site
from .polls import is_poll

METERS = 32
SPEED = 200


def _multiply(spool: Path, readings: int) -> int:
    """Copies the blocks of readings until there are this many records. Gives their number."""
    with closing(sqlite3.connect(spool)) as db, db:
        db.execute("PRAGMA synchronous = OFF")
        last, span = db.execute("SELECT max(id), max(id) - min(id) + 1 FROM block").fetchone()
        (seed,) = db.execute("SELECT sum(records) FROM block WHERE class = 0").fetchone()
        if not seed:
            raise RuntimeError("the agent spooled nothing")
        for table in ("block", "body"):
            columns = ", ".join(
                column[1] for column in db.execute(f"PRAGMA table_info({table})").fetchall()[1:]
            )
            db.execute(
                f"CREATE TEMP TABLE seed_{table} AS SELECT * FROM {table}"
                " WHERE id IN (SELECT id FROM block WHERE class = 0 AND id <= ?)",
                [last],
            )
            copies = -(-readings // seed)
            insert = f"INSERT INTO {table} SELECT id + ?, {columns} FROM seed_{table} ORDER BY id"
            db.executemany(insert, ([copy * span] for copy in range(1, copies)))
    return int(copies * seed)


def _old_readings(message: Message) -> int:
    """Counts a message's historical readings without decoding them."""
    if message.topic.endswith("/telemetry"):
        numbers = [number for number, _ in fields(message.payload)]
        return numbers.count(2) if 3 in numbers else 0
    if "/DDATA/" in message.topic:
        first = next(data for number, data in fields(message.payload) if number == 2)
        return message.payload.count(MARK) if (5, 1) in fields(first) else 0
    return 0


@dataclass
class Arrivals:
    readings: int = 0
    size: int = 0
    seconds: float = 0
    sample: list[Message] = field(default_factory=list)
    peaks: list[int] = field(default_factory=list)
    """The agent's highest resident memory so far, each second."""


def _receive(client: Client, agent: Process, stored: int, patience: int) -> Arrivals:
    """Until all has come, nothing has for 3 seconds, or patience ends."""
    started, got, count = time.time(), Arrivals(), 0
    while got.readings < stored and time.time() - started < min(patience, got.seconds + 3 + 10 * (not count)):
        for message in client.listen(1):
            if readings := _old_readings(message):
                got.readings += readings
                got.size += message.size
                got.seconds = message.time - started
                count += 1
            if message.topic.endswith("/status") or (readings and count % 500 == 1 and len(got.sample) < 99):
                got.sample.append(message)
        got.peaks.append(agent.memory("VmHWM"))
    if not got.readings:
        raise RuntimeError(f"nothing was replayed: see {agent.log}")
    return got


def _replay(bench: Bench, form: str, name: str, patience: int) -> Iterator[Row]:
    with bench.rig("replay") as rig:
        site = Site(form, spool={"max_size": "8GiB"})
        # A line for each meter, so that no line limits the rate.
        for index, port in enumerate(rig.simulate("seabus", count=METERS).ports):
            site.alone(f"feeder-{index}", port, "seabus")
        agent = rig.agent(site)
        time.sleep(bench.size(12, 4))
        idle = agent.memory()
        agent.stop()
        spool = rig.data / "spool.db"
        stored = _multiply(spool, METERS * bench.size(86_400, 1_800))
        disk = spool.stat().st_size
        got = _receive(rig.broker(), rig.agent(site), stored, patience)
    decode = Decoder()
    sample = [reading for message in got.sample for reading in decode(message)]
    values = mean(len(reading.values) for reading in sample)
    polls = mean(is_poll(reading._replace(historical=False)) for reading in sample)
    whole = form == "protobuf"
    speed = got.readings * (polls if whole else 1) / METERS / got.seconds
    yield Row(
        f"Replay of {stored / METERS / 3600:.1f} hours from {METERS} meters, {name}",
        f"{SPEED} x real time",
        f"{speed:,.0f} x: {got.readings:,} of {stored:,} readings, {got.size / MIB:,.0f} MiB, "
        f"in {got.seconds:.1f} s",
        speed >= SPEED and (got.readings >= stored or not whole),
    )
    early, peak = got.peaks[len(got.peaks) // 10], got.peaks[-1]
    yield Row(
        "Its memory",
        "Flat",
        f"{peak / MIB:.1f} MiB at the peak, {early / MIB:.1f} after a tenth, "
        f"{idle / MIB:.1f} with no backlog",
        peak <= early + 2 * MIB,
    )
    if whole:
        each = disk / (stored * values)
        result = f"{each:.2f}: {disk / MIB:,.0f} MiB, at {values:.0f} values a reading"
        yield Row("Bytes on disk for a value", "8", result, each <= 8)


def measure(bench: Bench) -> Iterator[Row]:
    yield from _replay(bench, "protobuf", "protobuf", patience=bench.size(86_400 // SPEED, 10))
    # With names it is several gigabytes, so the speed of its start has to do.
    yield from _replay(bench, "sparkplug", "Sparkplug, the start of it", patience=bench.size(20, 5))
