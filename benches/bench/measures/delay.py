"""From a C37.118 frame to the subscriber."""

import socket
import time
from collections.abc import Iterator
from contextlib import closing

from ..decode import Decoder
from ..mqtt import Message
from ..pmu import RATE, Pmu
from ..report import Row, delay_row
from ..rig import FORMS, Bench, Site


def _delays(bench: Bench, form: str) -> list[float]:
    with bench.rig("delay") as rig:
        client, decode, pmu, sent = rig.broker(), Decoder(), Pmu(), {}
        with closing(pmu.serve(rig, Site(form))[1]) as connection:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            messages: list[Message] = []
            first = round(time.time() * RATE)
            for number in range(first, first + RATE * (1 + bench.size(30, 2))):
                frame = pmu.data(number)
                sent[number] = time.time()
                connection.sendall(frame)
                messages += client.listen(max((number + 1) / RATE - time.time(), 0.001))
            messages += client.listen(1)
    arrivals = {
        round(reading.time_us * RATE / 1e6): message.time
        for message in messages
        for reading in decode(message)
        if "Phasor/VA/Magnitude" in reading.values
    }
    # The first second has the birth. A frame that never came is infinitely late.
    return [arrivals.get(number, float("inf")) - at for number, at in list(sent.items())[RATE:]]


def measure(bench: Bench) -> Iterator[Row]:
    for form, name in FORMS.items():
        yield delay_row(f"Frame to subscriber, {name}", 5, _delays(bench, form))
