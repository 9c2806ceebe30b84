"""Relay and time commands, and whether a relay moved unasked."""

import json
import time
from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import count, cycle

from ..mqtt import Client, Message
from ..numbered import Meter
from ..report import Row, say

MAX_AGE = 60
"""Seconds within which a command may reach its meter: `commands.max_age`, and as much again to run."""


@dataclass
class Command:
    meter: Meter
    what: str
    """As the simulator's journal has it."""
    sent: float
    status: str = "unanswered"


class Commands:
    def __init__(self, client: Client, meters: list[Meter]) -> None:
        self._client, self._meters = client, meters
        self._next = (
            (meter, action)
            for action in cycle(["operate", "release", "operate", "set-clock", "release"])
            for meter in meters
        )
        self._ids = (f"c-{number}" for number in count())
        self.sent: dict[str, Command] = {}

    def send(self) -> None:
        (meter, action), key = next(self._next), next(self._ids)
        clock = action == "set-clock"
        body = {"sync_time": {}} if clock else {"relay": {"number": 1, "action": action}}
        self.sent[key] = Command(meter, action if clock else f"relay {action} 1", time.time())
        payload = json.dumps({"id": key, "time": datetime.now(UTC).isoformat(), **body})
        self._client.publish(f"metergate/plant/edge/{meter.name}/command", payload.encode())

    def hear(self, message: Message) -> None:
        if message.topic.endswith("/result"):
            result = json.loads(message.payload)
            self.sent[result["id"]].status = result["status"]

    def _flaws(self, meter: Meter) -> list[str]:
        """Each relay write needs a command of its own, and each confirmed command its write."""
        unused = [
            each
            for each in self.sent.values()
            if each.meter is meter and each.what.startswith("relay") and each.status != "refused"
        ]
        writes = [each for each in meter.simulator.journal() if each.what.startswith("relay")]
        flaws = []
        for write in writes:
            at = write.time_us / 1e6
            fitting = [each for each in unused if each.what == write.what and 0 <= at - each.sent <= MAX_AGE]
            if fitting:
                unused.remove(fitting[-1])
            else:
                flaws.append(f"nobody asked for {write.what} at {write.time_us}")
        flaws += [
            f"{each.what} was confirmed and not written" for each in unused if each.status == "confirmed"
        ]
        first, *others = (relay["operations"] for relay in meter.simulator.do("state")["relays"])
        if first > len(writes) or any(others):
            flaws.append(f"its relays operated {[first, *others]} times after {len(writes)} writes")
        return [f"{meter.name}: {flaw}" for flaw in flaws]

    def row(self) -> Row:
        flaws = [flaw for meter in self._meters for flaw in self._flaws(meter)]
        for flaw in flaws[:10]:
            say(f"  {flaw}")
        relays, clocks = (
            Counter(each.status for each in self.sent.values() if each.what.startswith(kind))
            for kind in ("relay", "set-clock")
        )
        return Row(
            "Its commands",
            "No relay moves unasked, and each has a result",
            f"{len(flaws)} moves unasked or falsely confirmed; "
            f"relays: {_text(relays)}; clocks: {_text(clocks)}",
            not flaws and all(each["confirmed"] and not each["unanswered"] for each in (relays, clocks)),
        )


def _text(statuses: Counter[str]) -> str:
    return ", ".join(f"{times} {status}" for status, times in statuses.most_common())
