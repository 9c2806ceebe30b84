"""A child process, and what it and its descendants cost."""

import os
import re
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path


class Process:
    def __init__(self, command: Sequence[str | Path], log: Path, read_output: bool = False) -> None:
        # A variable would override the configuration that is being measured.
        environment = {key: value for key, value in os.environ.items() if not key.startswith("METERGATE_")}
        self.log = log
        with log.open("a") as file:
            self.child = subprocess.Popen(
                command,
                cwd=log.parent,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE if read_output else file,
                stderr=file,
                text=True,
            )

    def check(self) -> None:
        if self.child.poll() is not None:
            raise RuntimeError(f"it exited with {self.child.returncode}: see {self.log}")

    def read_line(self) -> str:
        line = self.child.stdout.readline().strip() if self.child.stdout else ""
        if not line:
            raise RuntimeError(f"it printed nothing: see {self.log}")
        return line

    def stop(self) -> None:
        self.child.terminate()
        try:
            self.child.wait(8)
        except subprocess.TimeoutExpired:
            self.child.kill()
            self.child.wait()

    def cpu(self) -> float:
        """Seconds of user and system time, with that of threads and children that have ended."""
        self.check()
        return sum(_own_cpu(pid) + _reaped_cpu(pid) for pid in _tree(self.child.pid))

    def memory(self, field: str = "VmRSS") -> int:
        """A field of /proc/PID/status, in bytes."""
        self.check()
        texts = [Path(f"/proc/{pid}/status").read_text() for pid in _tree(self.child.pid)]
        return 1024 * sum(int(size) for text in texts for size in re.findall(rf"{field}:\s*(\d+)", text))


def _tree(root: int) -> Iterator[int]:
    parents = {}
    for path in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):  # It has just ended.
            parents[int(path.name)] = int(_stat(int(path.name))[1])
    waiting = [root]
    while waiting:
        yield (pid := waiting.pop())
        waiting += [child for child, parent in parents.items() if parent == pid]


def _stat(pid: int) -> list[str]:
    """The fields after the command's name."""
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()


def _own_cpu(pid: int) -> float:
    # The clock that clock_getcpuclockid(3) names counts nanoseconds, where /proc counts in 10 ms.
    return time.clock_gettime(~pid << 3 | 2)


def _reaped_cpu(pid: int) -> float:
    return sum(map(int, _stat(pid)[13:15])) / os.sysconf("SC_CLK_TCK")
