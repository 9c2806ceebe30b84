"""Interval records, and whether they are all there and add up."""

import math
from collections import defaultdict
from itertools import pairwise

from ..decode import Reading
from ..numbered import Meter
from ..report import Row, say

PERIOD = 10
AT_START, AT_END, USED = "Interval/AtStart/Energy/", "Interval/AtEnd/Energy/", "Interval/Energy/"


def _energies(record: dict[str, float], prefix: str) -> dict[str, float]:
    return {name.removeprefix(prefix): value for name, value in record.items() if name.startswith(prefix)}


def _registers(meter: Meter) -> dict[str, float]:
    return _energies(meter.simulator.do("state")["values"], "Energy/")


class Intervals:
    def __init__(self, meters: list[Meter]) -> None:
        self._at_start = {meter: _registers(meter) for meter in meters}
        self._records: dict[str, dict[int, dict[str, float]]] = defaultdict(dict)
        """By meter and the end of the period, in seconds since 1970."""
        self._repeats = 0
        self._flaws: list[str] = []

    def hear(self, reading: Reading) -> None:
        if "Interval/Start" not in reading.values:
            return
        record = {name: value for name, value in reading.values.items() if name.startswith("Interval/")}
        records, end = self._records[reading.meter], reading.time_us // 1_000_000
        self._repeats += end in records
        if records.setdefault(end, record) != record:
            self._flaws.append(f"{reading.meter}: two different records end at {end}")

    def reach(self, time: float) -> bool:
        return all(max(self._records[meter.name], default=0) >= time for meter in self._at_start)

    @property
    def energies(self) -> int:
        """How many figures of use the records hold."""
        return sum(
            len(_energies(each, USED)) for records in self._records.values() for each in records.values()
        )

    def _chain_flaws(self, meter: Meter) -> list[str]:
        records, flaws = sorted(self._records[meter.name].items()), []
        least, most = self._at_start[meter], _registers(meter)
        for end, record in records:
            for name, used in _energies(record, USED).items():
                first, last = record[AT_START + name], record[AT_END + name]
                true = name not in least or least[name] - 1 <= first <= last <= most[name] + 1
                if not true or not math.isclose(used, last - first, abs_tol=1e-6):
                    flaws.append(f"{name} went from {first} to {last} by {end}, and {used} was booked")
        for (end, record), (_, following) in pairwise(records):
            joined = _energies(record, AT_END).items() <= _energies(following, AT_START).items()
            if following["Interval/Start"] == end * 1000 and not joined:
                flaws.append(f"the registers differ on the two sides of {end}")
        return [f"{meter.name}: {flaw}" for flaw in flaws]

    def row(self, start: float, end: float) -> Row:
        """Every period between these times must have its record."""
        flaws = self._flaws + [flaw for meter in self._at_start for flaw in self._chain_flaws(meter)]
        for flaw in flaws[:10]:
            say(f"  {flaw}")
        due = {*range(math.ceil(start / PERIOD + 1) * PERIOD, int(end), PERIOD)}
        lost = sum(len(due - self._records[meter.name].keys()) for meter in self._at_start)
        return Row(
            f"Its interval records, of {PERIOD} s",
            "None lost or wrong",
            f"{lost} lost and {len(flaws)} wrong of {len(due) * len(self._at_start):,}; "
            f"{self._repeats} repeated",
            not lost and not flaws and self.energies > 0,
        )
