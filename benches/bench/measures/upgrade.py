"""The backlog that the baseline left in its data directory, delivered by this binary."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ..decode import Decoder
from ..numbered import Meter, silence
from ..report import Row, say, version
from ..rig import FORMS, Bench, Site
from .polls import PROTOCOLS

NAME = "Upgrade with a backlog"
TARGET = "Every reading, whole"


def _upgrade(bench: Bench, baseline: Path, form: str, killed: bool) -> Row:
    with bench.rig("upgrade") as rig:
        site, decode = Site(form), Decoder()
        meters = {name: Meter(rig, site, name, name, interval="200ms") for name in PROTOCOLS}
        older = rig.agent(site, baseline)
        time.sleep(bench.size(30, 5))
        silence(rig, meters.values())
        taken = {meter: meter.taken(rig) for meter in meters.values()}
        if not all(taken.values()):
            raise RuntimeError(f"the baseline did not read every meter: see {older.log}")
        if killed:
            time.sleep(3)  # A kill may cost the last second.
            older.child.kill()
        older.stop()

        for meter in meters.values():
            meter.simulator.do("alive")
        client, started = rig.broker(), time.time()
        agent = rig.agent(site)
        whole = dict.fromkeys(meters, 0)
        """How many steady values the new binary's own polls have."""
        while time.time() < started + 60 and (
            any(meter.lost(count) for meter, count in taken.items()) or not all(whole.values())
        ):
            agent.check()
            for message in client.listen(2):
                for reading in decode(message):
                    meter = meters[reading.meter]
                    if reading.time_us < started * 1e6:
                        meter.hear(message, reading)
                    else:
                        whole[meter.name] = max(whole[meter.name], meter.truth.checked(reading.values))
        wrong = [text for meter in taken for text in meter.wrong()]
    for text in wrong[:10]:
        say(f"  {text}")
    lost = sum(meter.lost(count) for meter, count in taken.items())
    short = sum(size < whole[meter.name] for meter in taken for size in meter.sizes.values())
    return Row(
        f"{NAME} from {version(baseline)}, {FORMS[form]}, after a {'kill' if killed else 'clean stop'}",
        TARGET,
        f"{lost} lost, {short} incomplete and {sum(len(meter.repeats) for meter in taken)} repeated of "
        f"{sum(taken.values()):,} readings; "
        f"{len(wrong)} wrong of {sum(meter.checked for meter in taken):,} values",
        not (lost or short or wrong) and all(whole.values()),
    )


def measure(bench: Bench) -> Iterator[Row]:
    if not bench.baseline:
        yield Row(NAME, TARGET, "Not measured: it needs `--baseline`")
        return
    with ThreadPoolExecutor() as pool:
        cases = [(form, killed) for form in FORMS for killed in (False, True)]
        runs = [pool.submit(_upgrade, bench, bench.baseline, *case) for case in cases]
    yield from (run.result() for run in runs)
