"""Round trips for a poll of a meter that is 100 ms away, alone and behind gateways."""

from bisect import bisect
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import pairwise
from statistics import mean, median_high
from typing import NamedTuple

from ..decode import Decoder, Reading
from ..proxy import Proxy
from ..report import Row
from ..rig import MODBUS_TCP, Bench, Rig, Site, Table, port_number
from ..truth import Steady
from .polls import is_poll

ROUND_TRIP = 0.1
MOST_TRIPS = 2


class Model(NamedTuple):
    protocol: str
    options: list[str]
    keys: Table


class Way(NamedTuple):
    name: str
    options: list[str]
    keys: Table
    target: str


MODELS = {
    "the PMU's default poll": Model("pmu-modbus", [], {}),
    "an SDM630 by its profile": Model("modbus", ["--set", "device=sdm630"], {"profile": "eastron-sdm630"}),
}
SOUND = "No wrong value, no gap"
DIRECT = Way("", [], {}, f"{MOST_TRIPS} round trips")
WAYS = [
    DIRECT,
    Way('with `pipeline = "off"`', [], {"pipeline": "off"}, ""),
    Way("behind a gateway that queues requests for a serial bus", ["--baud", "115200"], {}, SOUND),
    Way("behind a gateway that drops all but the first", ["--fault", "first-only=1"], {}, SOUND),
]
LONGEST_GAP = 5
"""Seconds. The poll that finds out what a gateway takes must wait for its timeout."""


@dataclass
class Case:
    model: str
    way: Way
    proxy: Proxy
    truth: Steady

    def row(self, polls: list[tuple[float, Reading]], end: float) -> Row:
        if len(polls) < 5:
            raise RuntimeError(f"only {len(polls)} polls arrived of {self.model} {self.way.name}")
        times = [time for time, _ in polls]
        # The first polls also read the setup, and try what the meter takes.
        marks = [bisect(self.proxy.round_trips, time) for time in times[2:]]
        trips = [after - before for before, after in pairwise(marks)]
        gap = max(after - before for before, after in pairwise([*times, end]))
        wrong = sum(len(self.truth.wrong(reading.values)) for _, reading in polls)
        checked = [self.truth.checked(reading.values) for _, reading in polls]
        missing = max(checked) * len(polls) - sum(checked)
        met = not wrong and not missing and gap <= LONGEST_GAP
        if self.way is DIRECT:
            met = met and max(median_high(trips), mean(trips)) <= MOST_TRIPS
        return Row(
            f"The same {self.way.name}" if self.way.name else f"A round trip of 100 ms, {self.model}",
            self.way.target,
            f"{median_high(trips)} a poll; with background work {mean(trips):.2f}, at most {max(trips)}; "
            f"polls at most {gap:.1f} s apart; {wrong} wrong and {missing} missing of {sum(checked):,}",
            met if self.way.target else None,
        )


def _case(rig: Rig, site: Site, name: str, model: str, way: Way) -> Case:
    protocol, options, keys = MODELS[model]
    simulator = rig.simulate(protocol, "--port", MODBUS_TCP, "--steady", *options, *way.options)
    proxy = Proxy(port_number(simulator.ports[0]), ROUND_TRIP)
    site.alone(name, f"modbus-tcp://127.0.0.1:{proxy.port}", protocol, **keys, **way.keys)
    return Case(model, way, proxy, Steady(simulator))


def measure(bench: Bench) -> Iterator[Row]:
    with bench.rig("distance") as rig, ExitStack() as proxies:
        client, site, decode = rig.broker(), Site("protobuf"), Decoder()
        cases: dict[str, Case] = {}
        for model in MODELS:
            for way in WAYS:
                name = f"meter-{len(cases)}"
                cases[name] = _case(rig, site, name, model, way)
                proxies.enter_context(closing(cases[name].proxy))
        agent = rig.agent(site)
        messages = list(client.listen(bench.size(75, 20)))
        agent.check()
        polls = [(each.time, reading) for each in messages for reading in filter(is_poll, decode(each))]
        for name, case in cases.items():
            yield case.row([poll for poll in polls if poll[1].meter == name], messages[-1].time)
