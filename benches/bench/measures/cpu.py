"""CPU, memory and system calls for 100 meters, with a trimmed poll and the default one, against the peers."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from .. import fleet, peers
from ..report import MIB, Row, say, version
from ..rig import Bench

COLLECTD_THREADS = (1, 5, 20, 100)
MOST_MIB = 14


def _peers(bench: Bench) -> dict[str, fleet.Contender]:
    """The cheapest number of threads for collectd depends on the machine, so a short trial finds it."""

    def trial(threads: int) -> tuple[bool, float]:
        contender = partial(peers.collectd, threads=threads)
        cost = fleet.run(bench, contender, bench.size(100, 10), seconds=bench.size(5, 1), settle=1)
        return cost.delivered < 0.95, cost.cpu_per_value

    best = min(COLLECTD_THREADS, key=trial)
    say(f"  collectd is cheapest with ReadThreads {best}")
    collectd = partial(peers.collectd, threads=best)
    return {"ThingsBoard Gateway": peers.thingsboard, "Node-RED": peers.node_red, "collectd": collectd}


def _use(cost: fleet.Cost) -> str:
    return (
        f"{cost.cpu / cost.seconds:.2%} of a core, {cost.kernel_share:.0%} of it in the kernel, "
        f"{cost.resident}; {cost.delivered:.1%} delivered, {cost.tally.wrong} wrong"
    )


def _trimmed_row(name: str, cost: fleet.Cost) -> Row:
    result = f"{cost.cpu_per_value * 1e6:.2f} µs a value, {_use(cost)}"
    return Row(f"CPU, {cost.meters} PMUs of {len(fleet.SCALES)} values: {name}", "", result)


def _values_in_poll(cost: fleet.Cost) -> float:
    """How many were published. Every poll has all of `SCALES`."""
    return (1 + cost.tally.unchecked / (cost.tally.right + cost.tally.wrong)) * len(fleet.SCALES)


def _default_poll(bench: Bench, name: str, binary: Path) -> tuple[fleet.Cost, float, Row]:
    """Gives the cost, the CPU for each published value, and the row that shows them."""
    cost = fleet.steady(bench, fleet.metergate(default_poll=True, binary=binary))
    # Sparkplug publishes what has changed, and protobuf all that was read.
    whole = fleet.metergate("protobuf", default_poll=True, binary=binary)
    read = _values_in_poll(fleet.run(bench, whole, meters=2, seconds=bench.size(10, 5), settle=2))
    published, each_poll = _values_in_poll(cost), cost.cpu_per_value * len(fleet.SCALES)
    result = (
        f"{each_poll / published * 1e6:.2f} µs for each of {published:.0f} values published, "
        f"{each_poll / read * 1e6:.2f} µs for each of {read:.0f} read; {_use(cost)}"
    )
    return cost, each_poll / published, Row(f"CPU, the PMU's default poll: {name}", "", result)


def _memory_row(poll: str, cost: fleet.Cost) -> Row:
    return Row(
        f"Resident memory, {cost.meters} PMUs, {poll}",
        f"{MOST_MIB} MiB, no poll missed",
        f"{cost.resident} ({cost.heap / MIB:.1f} anonymous); {cost.missed_polls} polls missed",
        cost.memory <= MOST_MIB * MIB and cost.missed_polls == 0 and cost.delivered > 0.995,
    )


def _calls_row(poll: str, cost: fleet.Cost) -> Row:
    common = ", ".join(f"`{name}` {count:.2f}" for name, count in cost.calls.items() if count >= 0.05)
    result = (
        f"{sum(cost.calls.values()):.1f}: {common}" if cost.calls else "Not counted: it needs `perf trace`"
    )
    return Row(f"System calls for a poll, {poll}", "", result)


def measure(bench: Bench) -> Iterator[Row]:
    ours = fleet.trimmed(bench)
    yield _trimmed_row("metergate", ours)
    if bench.baseline:
        older = fleet.steady(bench, fleet.metergate(binary=bench.baseline))
        yield _trimmed_row(f"the baseline, {version(bench.baseline)}", older)
    if bench.peers:
        costs = {}
        for name, peer in _peers(bench).items():
            costs[name] = fleet.steady(bench, peer)
            yield _trimmed_row(name, costs[name])
        best = min(costs, key=lambda name: costs[name].cpu_per_value)
        ratio = costs[best].cpu_per_value / ours.cpu_per_value
        met = ratio >= 10 and not ours.tally.wrong
        yield Row("CPU for a value, against the best peer", "1/10", f"1/{ratio:.1f} of {best}'s", met)

    default, each_value, row = _default_poll(bench, "metergate", bench.binary)
    yield row
    if bench.baseline:
        yield _default_poll(bench, f"the baseline, {version(bench.baseline)}", bench.baseline)[2]
    ratio = each_value / ours.cpu_per_value
    met = ratio <= 1 and not default.tally.wrong
    yield Row("CPU for a published value, default poll against trimmed", "1 x", f"{ratio:.2f} x", met)
    polls = {"trimmed poll": ours, "default poll": default}
    yield from (_memory_row(*each) for each in polls.items())
    yield from (_calls_row(*each) for each in polls.items())
