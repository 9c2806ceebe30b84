"""A child process, and what it and its descendants cost."""

import os
import re
import shutil
import subprocess
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path


class Process:
    def __init__(self, command: Sequence[str | Path], log: Path, piped: bool = False) -> None:
        # A variable would override the configuration that is being measured.
        environment = {key: value for key, value in os.environ.items() if not key.startswith("METERGATE_")}
        self.log = log
        with log.open("a") as file:
            self.child = subprocess.Popen(
                command,
                cwd=log.parent,
                env=environment,
                stdin=subprocess.PIPE if piped else subprocess.DEVNULL,
                stdout=subprocess.PIPE if piped else file,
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

    def ask(self, line: str) -> str:
        print(line, file=self.child.stdin, flush=True)
        return self.read_line()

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

    def ticks(self) -> tuple[int, int]:
        """How often the kernel's timer has found it in its own code, and how often in the kernel's."""
        stats = [_stat(pid) for pid in _tree(self.child.pid)]
        return sum(int(stat[11]) for stat in stats), sum(int(stat[12]) for stat in stats)

    def written(self) -> int:
        """Bytes that it has made the kernel write to a disk."""
        self.check()
        counts = dict(
            line.split(": ") for line in Path(f"/proc/{self.child.pid}/io").read_text().splitlines()
        )
        return int(counts["write_bytes"]) - int(counts["cancelled_write_bytes"])

    def descriptors(self) -> int:
        self.check()
        return len(list(Path(f"/proc/{self.child.pid}/fd").iterdir()))

    def system_calls(self, seconds: int) -> Counter[str]:
        """By name, for the next seconds. It is empty if `perf` is missing or may not trace."""
        if not shutil.which("perf"):
            return Counter()
        command = ["perf", "trace", "--summary", "--pid", str(self.child.pid), "--", "sleep", str(seconds)]
        summary = subprocess.run(command, capture_output=True, text=True).stderr
        calls: Counter[str] = Counter()
        for name, count in re.findall(r"^ +(\w+) +(\d+) +\d+ ", summary, re.MULTILINE):
            calls[name] += int(count)
        return calls

    def memory(self, field: str = "VmRSS") -> int:
        """A field of /proc/PID/status, in bytes."""
        self.check()
        texts = [Path(f"/proc/{pid}/status").read_text() for pid in _tree(self.child.pid)]
        return 1024 * sum(int(size) for text in texts for size in re.findall(rf"{field}:\s*(\d+)", text))


@contextmanager
def on_cores(cores: set[int]) -> Iterator[None]:
    """Keeps this thread to these cores meanwhile. A process that it starts keeps to them for good."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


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
