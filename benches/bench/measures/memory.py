"""Resident memory for 100 and 1,000 meters, missed polls, and how CPU grows."""

from collections.abc import Iterator

from .. import fleet
from ..report import MIB, Row
from ..rig import Bench


def _row(cost: fleet.Cost, most: int) -> Row:
    return Row(
        f"Resident memory, {cost.meters:,} PMUs",
        f"{most} MiB, no poll missed",
        f"{cost.resident} ({cost.heap / MIB:.1f} anonymous); {cost.missed_polls} polls missed, "
        f"{cost.delivered:.1%} delivered",
        cost.memory <= most * MIB and cost.missed_polls == 0 and cost.delivered > 0.995,
    )


def measure(bench: Bench) -> Iterator[Row]:
    few = fleet.baseline(bench)
    yield _row(few, 14)
    many = fleet.steady(bench, fleet.metergate(), scale=10)
    yield _row(many, 48)
    growth = many.cpu / few.cpu
    result = f"{growth:.1f} x, to {many.cpu / many.seconds:.1%} of a core"
    yield Row("CPU for ten times the meters", "10 x", result, growth <= 10)
