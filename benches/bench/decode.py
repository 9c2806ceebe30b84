"""Readings out of metergate's protobuf and Sparkplug messages, by the field numbers in proto/."""

import struct
from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate
from typing import Any, NamedTuple

from .mqtt import Message, varint

MARK = b"\x0a\x09Current/A"
"""The name field of a Sparkplug metric that every poll has."""


class Reading(NamedTuple):
    meter: str
    values: dict[str, float]
    """Numbers and Booleans of good quality."""
    time_us: int = 0
    historical: bool = False


def fields(data: bytes) -> Iterator[tuple[int, Any]]:
    """Each field's number, and its value as an int, a float or bytes."""
    at = 0
    while at < len(data):
        key, at = varint(data, at)
        match key & 7:
            case 0:
                number, at = varint(data, at)
                yield key >> 3, number
            case 2:
                length, at = varint(data, at)
                yield key >> 3, data[at : at + length]
                at += length
            case 1 | 5 as kind:
                form, length = ("<d", 8) if kind == 1 else ("<f", 4)
                yield key >> 3, struct.unpack_from(form, data, at)[0]
                at += length
            case other:
                raise ValueError(f"protobuf wire type {other}")


def _signed(packed: bytes) -> Iterator[int]:
    at = 0
    while at < len(packed):
        number, at = varint(packed, at)
        yield number >> 1 ^ -(number & 1)


class Decoder:
    """It must see the births, which name the ids and aliases."""

    def __init__(self) -> None:
        self._names: dict[str, dict[int, str]] = defaultdict(dict)

    def __call__(self, message: Message) -> list[Reading]:
        match message.topic.split("/"):
            case ["spBv1.0", _, "DBIRTH" | "DDATA", _, meter]:
                return self._sparkplug(meter, message.payload)
            case ["metergate", _, _, meter, "telemetry"]:
                parts = list(fields(message.payload))
                self._define(meter, parts)
                return [self._reading(meter, data, (3, 1) in parts) for field, data in parts if field == 2]
            case ["metergate", _, _, meter, "status"]:
                self._define(meter, list(fields(message.payload)))
        return []

    def _define(self, meter: str, parts: list[tuple[int, Any]]) -> None:
        metrics = [dict(fields(data)) for field, data in parts if field == 5]
        self._names[meter] |= {metric.get(1, 0): metric[2].decode() for metric in metrics}

    def _reading(self, meter: str, data: bytes, historical: bool) -> Reading:
        reading, names = dict(fields(data)), self._names[meter]
        steps, digits, exponents = (_signed(reading.get(field, b"")) for field in (2, 3, 4))
        columns = zip(accumulate(steps), digits, exponents, strict=True)
        values = {names.get(key, str(key)): number * 10.0**exponent for key, number, exponent in columns}
        return Reading(meter, values, reading[1], historical)

    def _sparkplug(self, meter: str, payload: bytes) -> list[Reading]:
        names = self._names[meter]
        readings: dict[tuple[int, bool], dict[str, float]] = defaultdict(dict)
        for metric in (dict(fields(data)) for field, data in fields(payload) if field == 2):
            name = metric[1].decode() if 1 in metric else names[metric[2]]
            if 2 in metric:
                names[metric[2]] = name
            for field in metric.keys() & range(10, 15):
                readings[metric[3], bool(metric.get(5))][name] = metric[field]
        return [Reading(meter, values, ms * 1000, old) for (ms, old), values in readings.items()]
