"""From a meter's reply to the subscriber, and from a command to the line."""

import json
import time
from collections.abc import Iterator
from datetime import UTC, datetime

from ..decode import Decoder
from ..mqtt import Client
from ..report import Row, delay_row
from ..rig import FORMS, Bench, Site
from .polls import is_poll

TOPIC = "metergate/plant/edge/meter"


def _replies(bench: Bench, form: str) -> list[float]:
    with bench.rig("reply") as rig:
        client, site, decode = rig.broker(), Site(form), Decoder()
        simulator = rig.simulate("seabus", "--numbered", journal=True)
        site.alone("meter", simulator.ports[0], "seabus", interval="15ms")
        agent = rig.agent(site)
        start, seconds = time.time() + 1, bench.size(15, 3)
        messages = list(client.listen(seconds + 1.5))
        agent.check()
        arrivals = {
            round(reading.values["Current/A"]): message.time
            for message in messages
            for reading in filter(is_poll, decode(message))
        }
        # A reply that never reached the subscriber is infinitely late.
        return [
            arrivals.get(each.number, float("inf")) - each.end_us / 1e6
            for each in simulator.journal()
            if each.number and start <= each.end_us / 1e6 < start + seconds
        ]


def _command(client: Client, index: int) -> float:
    """Gives when it was sent, once it is confirmed."""
    relay = {"number": 1, "action": "release" if index % 2 else "operate"}
    payload = json.dumps({"id": f"c-{index}", "time": datetime.now(UTC).isoformat(), "relay": relay}).encode()
    sent = time.time()
    client.publish(f"{TOPIC}/command", payload)
    for message in client.listen(10):
        if (
            message.topic == f"{TOPIC}/result"
            and (result := json.loads(message.payload))["id"] == f"c-{index}"
        ):
            if result["status"] != "confirmed":
                raise RuntimeError(f"a command was {result['status']}: {result.get('detail')}")
            return sent
    raise TimeoutError("a command had no result")


def _commands(bench: Bench) -> tuple[list[float], list[float]]:
    """The delays to the first request on the line, and to the one that moves the relay."""
    with bench.rig("command") as rig:
        client, site = rig.broker(), Site()
        simulator = rig.simulate("seabus", journal=True)
        site.alone(
            "meter", simulator.ports[0], "seabus", interval="1h", allow=["relay"], relay_interval="10ms"
        )
        agent = rig.agent(site)
        list(client.listen(2))
        agent.check()
        sent = []
        for index in range(bench.size(200, 20)):
            sent.append(_command(client, index))
            list(client.listen(0.04))
        journal = simulator.journal()
        requests = [each.time_us / 1e6 for each in journal]
        writes = [each.time_us / 1e6 for each in journal if each.kind == "write"]
        first = [next(time for time in requests if time > start) - start for start in sent]
        return first, [write - start for start, write in zip(sent, writes, strict=True)]


def measure(bench: Bench) -> Iterator[Row]:
    for form, name in FORMS.items():
        yield delay_row(f"Reply to subscriber, {name}", 5, _replies(bench, form))
    first, write = _commands(bench)
    yield delay_row("Command to first byte, with the audit write", 20, first)
    if write != first:
        yield delay_row("Command to the request that moves the relay", 20, write)._replace(
            target="", met=None
        )
