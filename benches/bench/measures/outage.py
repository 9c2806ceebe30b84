"""Every frame of a stream of 240 a second for ten minutes, with the broker out of reach for one."""

import time
from collections.abc import Iterator
from contextlib import closing
from itertools import pairwise

from ..decode import Decoder
from ..proxy import Proxy
from ..report import Row
from ..rig import Bench, Site

RATE = 240


def measure(bench: Bench) -> Iterator[Row]:
    seconds, outage = bench.size(600, 12), bench.size(60, 2)
    with bench.rig("outage") as rig:
        # By default live frames go ahead of the backlog. This setting keeps them all in one order.
        client, site, decode = rig.broker(), Site(spool={"history_first": True}), Decoder()
        simulator = rig.simulate("c37118", "--port", "tcp://127.0.0.1:0", "--set", f"frame-rate={RATE}")
        site.alone("pmu", simulator.ports[0], "c37118")
        with closing(Proxy(rig.broker_port)) as proxy:
            rig.broker_port = proxy.port
            agent, start = rig.agent(site), int(time.time()) + 4
            messages = list(client.listen(4 + seconds / 3))
            proxy.cut(outage)
            messages += client.listen(seconds * 2 / 3 + 5)
            agent.stop()
    wanted = range(start * RATE, (start + seconds) * RATE)
    numbers = [
        round(reading.time_us * RATE / 1e6)
        for message in messages
        for reading in decode(message)
        if "/DDATA/" in message.topic and "Phasor/VA/Magnitude" in reading.values
    ]
    copies = [number for number in numbers if number in wanted]
    firsts = list(dict.fromkeys(copies))
    lost, disordered = len(wanted) - len(firsts), sum(a > b for a, b in pairwise(firsts))
    yield Row(
        f"{RATE} frames a second for {seconds} s, with a {outage} s outage and `history_first`",
        "Every frame, in order",
        f"{lost} of {len(wanted):,} lost, {disordered} out of order, {len(copies) - len(firsts)} repeated",
        not lost and not disordered,
    )
