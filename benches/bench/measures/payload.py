"""MQTT bytes for each value."""

from collections.abc import Iterator

from .. import fleet
from ..report import Row
from ..rig import Bench

COMPACT = {"aliases": True, "float": True}
FORMS = [
    ("protobuf", 8, fleet.metergate("protobuf")),
    ("Sparkplug with aliases and Float", 18, fleet.metergate(sparkplug=COMPACT)),
    ("the same without datatypes", 18, fleet.metergate(sparkplug={**COMPACT, "datatypes": False})),
]


def measure(bench: Bench) -> Iterator[Row]:
    for name, most, contender in FORMS:
        tally = fleet.run(bench, contender, bench.size(100, 10), seconds=4, settle=1).tally
        payload, packets = tally.payload_bytes / tally.right, tally.packet_bytes / tally.right
        result = f"{payload:.2f} of payload, {packets:.2f} in whole packets"
        yield Row(f"MQTT bytes for a value: {name}", f"{most} of payload", result, payload <= most)
