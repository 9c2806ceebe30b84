"""CPU for each value of a Modbus profile, against the PMU's own driver on the same registers."""

from collections.abc import Iterator, Sequence

from .. import fleet
from ..decode import Decoder
from ..process import Process
from ..report import Row
from ..rig import Bench, Rig, Site


def _by_profile(rig: Rig, ports: Sequence[int]) -> tuple[Process, fleet.Decode]:
    lines = ['maker = "SATEC"', 'model = "PMU PRO"', 'type = "i32"', 'word_order = "low-first"', "rows = ["]
    for first, block in fleet.BLOCKS.items():
        for index, (name, scale) in enumerate(block):
            sign = ', sign = "negative-leading"' if name.startswith("PowerFactor") else ""
            lines.append(f'{{ address = {first + 2 * index}, scale = {scale}, metric = "{name}"{sign} }},')
    path = rig.folder / "pmu.toml"
    path.write_text("\n".join([*lines, "]\n"]))
    site = Site()
    for index, port in enumerate(ports):
        site.alone(f"pmu-{index}", f"modbus-tcp://127.0.0.1:{port}", "modbus", profile=str(path))
    return rig.agent(site), Decoder()


def measure(bench: Bench) -> Iterator[Row]:
    driver, profile = fleet.trimmed(bench), fleet.steady(bench, _by_profile)
    ratio = profile.cpu_per_value / driver.cpu_per_value
    yield Row(
        "CPU for a value of a profile, against the PMU's driver",
        "1 x",
        f"{ratio:.2f} x: {profile.cpu_per_value * 1e6:.2f} µs, {profile.resident}; "
        f"{profile.delivered:.1%} delivered, {profile.tally.wrong} wrong",
        ratio <= 1 and not profile.tally.wrong,
    )
