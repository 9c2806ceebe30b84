"""Memory, descriptors and the data directory over time."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from ..process import Process
from ..report import MIB, Row

KIB = 1024
GROWING = ("audit.db", "energy.db")
"""These keep a history."""
AUDIT_ENTRY = KIB
"""The trail keeps 20,000 entries, so this holds it to 20 MiB."""
ENERGY_ENTRY = 100
"""Bytes for one energy in one record: half as much again as docs/energy.md states."""
EMPTY_DATABASE = 64 * KIB
MOST_WAL = 5 * MIB
"""SQLite starts a log afresh at 1,000 pages."""


class Sample(NamedTuple):
    memory: int
    """The anonymous part of the resident set. The binary's own pages come and go with the page cache."""
    descriptors: int
    files: dict[str, int]


class Growth:
    def __init__(self, agent: Process, data: Path) -> None:
        self._agent, self._data = agent, data
        self.samples: list[Sample] = []

    def sample(self) -> None:
        files = {}
        for path in self._data.rglob("*"):
            with suppress(FileNotFoundError):
                files[path.name] = path.stat().st_size
        self.samples.append(Sample(self._agent.memory("RssAnon"), self._agent.descriptors(), files))

    def _peaks(self, figure: Callable[[Sample], int]) -> list[int]:
        """The highest figure of each quarter of the run."""
        figures, count = list(map(figure, self.samples)), len(self.samples)
        return [max(figures[count * index // 4 : count * (index + 1) // 4]) for index in range(4)]

    def _flat_row(self, name: str, figure: Callable[[Sample], int], allowed: int) -> Row:
        peaks = self._peaks(figure)
        result = ", ".join(f"{peak / MIB:.2f}" for peak in peaks) + " MiB at the peak of each quarter"
        return Row(name, "Flat", result, peaks[3] <= peaks[1] + allowed)

    def _history_row(self, file: str, entries: int, entry: str, most: int) -> Row:
        with closing(sqlite3.connect(self._data / file)) as db:
            (size,) = db.execute(
                "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
            ).fetchone()
        log = max(sample.files.get(f"{file}-wal", 0) for sample in self.samples)
        return Row(
            f"Its `{file}`, which grows by design",
            f"{most:,} bytes for {entry}",
            f"{size / max(entries, 1):,.0f}: {size / KIB:,.0f} KiB for {entries:,}; "
            f"its log reached {log / MIB:.1f} MiB",
            size <= EMPTY_DATABASE + most * entries and log <= MOST_WAL,
        )

    def rows(self, commands: int, energies: int) -> Iterator[Row]:
        """Call it once the agent has stopped."""
        yield self._flat_row("Its anonymous resident memory", lambda sample: sample.memory, MIB)
        peaks = self._peaks(lambda sample: sample.descriptors)
        result = ", ".join(map(str, peaks)) + " at the peak of each quarter"
        yield Row("Its descriptors", "Flat", result, peaks[3] <= peaks[1] + 1)
        yield self._flat_row(
            "Its data directory, but for the next two",
            lambda sample: sum(size for name, size in sample.files.items() if not name.startswith(GROWING)),
            MIB // 2,
        )
        yield self._history_row("audit.db", commands, "a command", AUDIT_ENTRY)
        yield self._history_row("energy.db", energies, "an energy of a record", ENERGY_ENTRY)
