"""The broker, simulators and agent of one experiment, in a folder of its own and all on loopback."""

import http.client
import json
import shutil
import socket
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from .mqtt import Client
from .process import Process

ROOT = Path(__file__).resolve().parents[2]
# Not the system's temporary folder, which may be in memory: the spool must pay for its syncs.
WORK = ROOT / "target/bench"

Table = Mapping[str, object]


class Exchange(NamedTuple):
    """A line of a simulator's journal."""

    time_us: int
    end_us: int
    kind: str
    what: str
    bytes_in: int
    bytes_out: int
    number: int | None


@dataclass(frozen=True)
class Simulator:
    ports: list[str]
    journal_path: Path
    process: Process

    def do(self, what: str, **keys: object) -> dict[str, Any]:
        """One of the requests in docs/simulators.md."""
        answer: dict[str, Any] = json.loads(self.process.ask(json.dumps({"do": what, **keys})))
        if not answer["ok"]:
            raise RuntimeError(f"the simulator refused {what}: {answer['error']}")
        return answer

    def journal(self) -> list[Exchange]:
        whole_lines = self.journal_path.read_text().split("\n")[:-1]
        return [Exchange(*map(json.loads(line).get, Exchange._fields)) for line in whole_lines]


class Site:
    """An agent's configuration. What is not set here has its default, so the spool is on."""

    def __init__(self, form: str = "sparkplug", **sections: Table) -> None:
        self.form = form
        self.tables = dict(sections)

    def bus(self, name: str, port: str, **keys: object) -> None:
        self.tables[f"buses.{name}"] = {"port": port, **keys}

    def meter(self, name: str, bus: str, protocol: str, address: int, **keys: object) -> None:
        self.tables[f"meters.{name}"] = {"bus": bus, "protocol": protocol, "address": address, **keys}

    def alone(self, name: str, port: str, protocol: str, **keys: object) -> None:
        """A meter at `ADDRESS`, on a bus of its own."""
        self.bus(name, port)
        self.meter(name, name, protocol, ADDRESS, **keys)


FORMS = {"sparkplug": "Sparkplug", "protobuf": "protobuf"}
"""The formats that are measured, and their names in a row."""
ADDRESS = 2
"""Every protocol has it."""
MODBUS_TCP = "modbus-tcp://127.0.0.1:0"


def port_number(port: str) -> int:
    return int(port.rpartition(":")[2])


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + "}"
    return json.dumps(value)


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


class Rig:
    def __init__(self, binary: Path, folder: Path, cleanup: ExitStack, keep: bool) -> None:
        self.keep = keep
        """Whether the folder stays afterwards."""
        self.binary, self.folder, self._cleanup = binary, folder, cleanup
        self.data = folder / "data"
        self.broker_port = self._http_port = 0
        self.processes: list[Process] = []
        self._simulators = 0

    def spawn(self, name: str, command: Sequence[str | Path], piped: bool = False) -> Process:
        process = Process(command, self.folder / f"{name}.log", piped)
        self._cleanup.callback(process.stop)
        self.processes.append(process)
        return process

    def broker(self) -> Client:
        """Starts Mosquitto, and subscribes to it."""
        self.broker_port = _free_port()
        settings = ["allow_anonymous true", "set_tcp_nodelay true", "max_queued_messages 0"]
        path = self.folder / "mosquitto.conf"
        path.write_text("\n".join([f"listener {self.broker_port} 127.0.0.1", *settings, ""]))
        broker = self.spawn("mosquitto", ["mosquitto", "-c", path])
        while True:
            try:
                client = Client(self.broker_port)
            except ConnectionRefusedError:
                broker.check()
                time.sleep(0.02)
            else:
                self._cleanup.callback(client.close)
                return client

    def simulate(
        self, protocol: str, *options: str, address: str = str(ADDRESS), count: int = 1, journal: bool = False
    ) -> Simulator:
        self._simulators += 1
        name = f"{protocol}-{self._simulators}"
        path = self.folder / f"{name}.journal"
        command = [str(self.binary), "simulate", "--protocol", protocol, "--address", address, *options]
        # With old records to collect, the steady state would be minutes away.
        command += ["--count", str(count), "--log-records", "0", *(["--journal", str(path)] * journal)]
        process = self.spawn(name, command, piped=True)
        return Simulator([process.read_line() for _ in range(count)], path, process)

    def configure(self, site: Site, binary: Path | None = None) -> list[str | Path]:
        """Gives the command that runs the agent. Before `broker`, its broker is down."""
        self._http_port = _free_port()
        tables: dict[str, Table] = {
            "node": {"group": "plant", "id": "edge", "data_dir": str(self.data)},
            "mqtt": {"url": f"mqtt://127.0.0.1:{self.broker_port or self._dead_port()}", "format": site.form},
            "http": {"listen": f"127.0.0.1:{self._http_port}"},
            **site.tables,
        }
        path = self.folder / "metergate.toml"
        with path.open("w") as file:
            for name, table in tables.items():
                print(f"[{name}]", *(f"{key} = {_toml(table[key])}" for key in table), sep="\n", file=file)
        return [binary or self.binary, "run", "--config", path]

    def agent(self, site: Site, binary: Path | None = None) -> Process:
        return self.spawn("metergate", self.configure(site, binary))

    def counter(self, name: str, meter: str = "") -> float:
        """The sum of one of the agent's Prometheus metrics over its labels, or its value for one meter."""
        connection = http.client.HTTPConnection("127.0.0.1", self._http_port, timeout=30)
        connection.request("GET", "/metrics")
        lines = connection.getresponse().read().decode().splitlines()
        samples = [line for line in lines if line.startswith((name + "{", name + " "))]
        samples = [line for line in samples if not meter or f'meter="{meter}"' in line]
        if not samples:
            raise RuntimeError(f"/metrics has no {name}")
        return sum(float(line.rpartition(" ")[2]) for line in samples)

    def _dead_port(self) -> int:
        """One that refuses connections, and that nobody else can take meanwhile."""
        holder = self._cleanup.enter_context(socket.socket())
        holder.bind(("127.0.0.1", 0))
        return int(holder.getsockname()[1])


@dataclass(frozen=True)
class Bench:
    binary: Path
    baseline: Path | None
    """An older agent to compare with. The simulators are always those of `binary`."""
    quick: bool
    peers: bool
    keep: bool

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    @contextmanager
    def rig(self, name: str) -> Iterator[Rig]:
        """After a failure its folder stays, for the logs."""
        (WORK / "runs").mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=f"{name}-", dir=WORK / "runs"))
        with ExitStack() as cleanup:
            cleanup.callback(shutil.rmtree, folder / "data", ignore_errors=True)
            yield (rig := Rig(self.binary, folder, cleanup, self.keep))
        if not rig.keep:
            shutil.rmtree(folder)
