"""What the simulated meters really measure, found without the agent."""

import math
import socket
import struct
from collections.abc import Callable, Mapping

from .rig import ADDRESS, Simulator

Values = Mapping[str, float]


def read_registers(port: int, function: int, first: int, count: int) -> bytes:
    with socket.create_connection(("127.0.0.1", port), 10) as link, link.makefile("rb") as replies:
        link.sendall(struct.pack(">HHHBBHH", 0, 0, 6, ADDRESS, function, first, count))
        return replies.read(9 + 2 * count)[9:]


class Changing:
    """The eight readings that a meter with `--changing` goes through."""

    def __init__(self, read: Callable[[], list[dict[str, float]]]) -> None:
        """`read` takes one reading, and gives the values of each of its requests."""
        self._blocks = list(zip(*(read() for _ in range(8)), strict=True))
        self.names = {name for steps in self._blocks for name in steps[0]}

    def right(self, values: Values) -> int:
        """Each request is judged alone, since a contender whose polls overlap gets parts of two readings."""
        return sum(_agreeing(values, steps) for steps in self._blocks)


def _agreeing(values: Values, steps: tuple[Values, ...]) -> int:
    """How many of them agree with one and the same step, as closely as a Float can."""
    known, best = values.keys() & steps[0].keys(), 0
    for step in steps:
        best = max(best, sum(math.isclose(values[name], step[name], rel_tol=1e-6) for name in known))
        if best == len(known):
            break
    return best


class Steady:
    """The values of a meter with `--steady` or `--numbered`, as its simulator states them."""

    NUMBERED = ("Current/A", "Phasor/IA/Magnitude")

    def __init__(self, simulator: Simulator) -> None:
        stated = simulator.do("state")["values"]
        # Energies may count, and a phasor's angle turns.
        moving = {name for name in stated if name.startswith("Energy/") or name.endswith("/Angle")}
        self.values: Values = {name: stated[name] for name in stated.keys() - moving - {*self.NUMBERED}}

    def checked(self, values: Values) -> int:
        return len(values.keys() & self.values.keys())

    def wrong(self, values: Values) -> list[str]:
        return [
            f"{name} is {values[name]} and not {self.values[name]}"
            for name in values.keys() & self.values.keys()
            if not math.isclose(values[name], self.values[name], rel_tol=1e-6)
        ]
