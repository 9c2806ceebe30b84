"""CPU for each delivered value, against the peers'."""

from collections.abc import Iterator

from .. import fleet, peers
from ..report import Row
from ..rig import Bench

PEERS = {"ThingsBoard Gateway": peers.thingsboard, "Node-RED": peers.node_red}


def _result(cost: fleet.Cost) -> str:
    return (
        f"{cost.cpu_per_value * 1e6:.2f} µs a value, {cost.cpu / cost.seconds:.2%} of a core, "
        f"{cost.resident}; {cost.delivered:.1%} delivered, {cost.tally.wrong} wrong"
    )


def measure(bench: Bench) -> Iterator[Row]:
    ours = fleet.baseline(bench)
    yield Row(f"CPU, {ours.meters} PMUs of {len(fleet.SCALES)} values: metergate", "", _result(ours))
    if bench.peers:
        costs = {}
        for name, peer in PEERS.items():
            costs[name] = fleet.steady(bench, peer)
            yield Row(f"The same: {name}", "", _result(costs[name]))
        best = min(costs, key=lambda name: costs[name].cpu_per_value)
        ratio = costs[best].cpu_per_value / ours.cpu_per_value
        met = ratio >= 10 and not ours.tally.wrong
        yield Row("CPU for a value, against the best peer", "1/10", f"1/{ratio:.1f} of {best}'s", met)
    default = fleet.steady(bench, fleet.metergate(default_poll=True))
    values = default.tally.right + default.tally.unchecked
    yield Row(
        "CPU, metergate's default poll",
        "",
        f"{default.cpu / values * 1e6:.2f} µs a value, {default.cpu / default.seconds:.2%} of a core, "
        f"{default.resident}; {values / default.meters / default.seconds:.0f} values change in a poll",
    )
