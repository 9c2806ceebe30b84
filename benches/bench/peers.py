"""Installs and starts the peers, each in its cheapest set-up: QoS 0, no disk buffer, no editor, no logs."""

import filecmp
import json
import shutil
import subprocess
import sys
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from .decode import Reading
from .fleet import BLOCKS, Decode
from .mqtt import Client, Message
from .process import Process
from .report import say
from .rig import ADDRESS, ROOT, WORK, Rig

SOURCES = ROOT / "benches/peers"
BY_REGISTER = {
    str(first + 2 * index): value for first, block in BLOCKS.items() for index, value in enumerate(block)
}


def _install(name: str, lock: str, *commands: Sequence[str]) -> Path:
    """Does nothing while the installed copy is that of the lock file."""
    home = WORK / name
    stamp = home / "installed"
    if not (stamp.exists() and filecmp.cmp(stamp, SOURCES / name / lock, shallow=False)):
        say(f"installing {name}")
        shutil.rmtree(home, ignore_errors=True)
        shutil.copytree(SOURCES / name, home)
        for command in commands:
            subprocess.run(command, cwd=home, stdout=sys.stderr, check=True)
        shutil.copy(home / lock, stamp)
    return home


def pyc37() -> list[Path]:
    """The command that times its decoder on a file of frames."""
    home = _install(
        "pyc37",
        "requirements.txt",
        [sys.executable, "-m", "venv", "venv"],
        ["venv/bin/pip", "install", "--quiet", "--no-deps", "--requirement", "requirements.txt"],
    )
    return [home / "venv/bin/python", SOURCES / "pyc37/decode.py"]


def _write(path: Path, document: object) -> Path:
    path.write_text(json.dumps(document, indent=1))
    return path


def _reading(meter: str, counts: dict[str, float]) -> Reading:
    """The peers publish raw counts under a letter and the register, and are spared scaling and names."""
    named = ((*BY_REGISTER[key[1:]], count) for key, count in counts.items())
    return Reading(meter, {name: count * scale for name, scale, count in named})


def _grant_limits(server: Client) -> None:
    """The gateway sends nothing until its server has told it its rate limits. There are none."""
    limits = {"rateLimits": {}, "maxInflightMessages": 10_000, "maxPayloadSize": 1 << 18}
    for message in server.listen(60):
        if b"getSessionLimits" in message.payload:
            server.publish(message.topic.replace("request", "response"), json.dumps(limits).encode())
            # Closing a socket with unread messages could discard the answer.
            list(server.listen(0.5))
            return
    raise TimeoutError("ThingsBoard Gateway did not connect")


def thingsboard(rig: Rig, ports: Sequence[int]) -> tuple[Process, Decode]:
    home = _install(
        "thingsboard",
        "requirements.txt",
        [sys.executable, "-m", "venv", "venv"],
        ["venv/bin/pip", "install", "--quiet", "--no-deps", "--requirement", "requirements.txt"],
    )
    ranges = [
        {
            # Replies are filed by tag, so each range needs its own.
            "tag": f"{chr(ord('a') + index)}${{address}}",
            "address": f"{first}-{first + 2 * len(block) - 1}",
            "type": "32int",
            "objectsCount": 2,
            "functionCode": 3,
            "maxRegistersPerRequest": 124,
        }
        for index, (first, block) in enumerate(BLOCKS.items())
    ]
    slave = {"host": "127.0.0.1", "type": "tcp", "method": "socket", "unitId": ADDRESS, "pollPeriod": 1000}
    slave |= {"byteOrder": "BIG", "wordOrder": "LITTLE", "timeseries": ranges, "attributes": []}
    slaves = [{**slave, "port": port, "deviceName": f"pmu-{index}"} for index, port in enumerate(ports)]
    _write(rig.folder / "modbus.json", {"name": "modbus", "logLevel": "ERROR", "master": {"slaves": slaves}})
    limits = ["rateLimits", "dpRateLimits", "messagesRateLimits"]
    limits += ["deviceRateLimits", "deviceDpRateLimits", "deviceMessagesRateLimits"]
    gateway = {
        "thingsboard": {
            "host": "127.0.0.1",
            "port": rig.broker_port,
            "security": {"type": "accessToken", "accessToken": "benchmark"},
            "qos": 0,
            "remoteShell": False,
            "remoteConfiguration": False,
            "statistics": {"enable": False},
            "maxPayloadSizeBytes": 1 << 18,
            **dict.fromkeys(limits, "0:0,"),
        },
        "storage": {"type": "memory", "read_records_count": 1000, "max_records_count": 100_000},
        "grpc": {"enabled": False},
        "connectors": [{"type": "modbus", "name": "modbus", "configuration": "modbus.json"}],
    }
    _write(rig.folder / "logs.json", {"version": 1, "root": {"level": "ERROR"}})
    config = _write(rig.folder / "tb_gateway.json", gateway)

    def decode(message: Message) -> list[Reading]:
        if message.topic != "v1/gateway/telemetry":
            return []
        return [
            _reading(meter, entry["values"])
            for meter, entries in json.loads(message.payload).items()
            for entry in entries
        ]

    launcher = SOURCES / "thingsboard/launch.py"
    with closing(Client(rig.broker_port)) as server:
        process = rig.spawn("thingsboard", [home / "venv/bin/python", launcher, config])
        _grant_limits(server)
    return process, decode


def collectd(rig: Rig, ports: Sequence[int], threads: int) -> tuple[Process, Decode]:
    """Its modbus plugin makes a request for each value, and its mqtt plugin a message for each."""
    lines = ['Hostname "bench"', "FQDNLookup false", f'BaseDir "{rig.folder}"', "Interval 1"]
    lines += [f"ReadThreads {threads}", "WriteThreads 1"]
    lines += ["LoadPlugin modbus", "LoadPlugin mqtt", "<Plugin modbus>"]
    for register in BY_REGISTER:
        lines += [f'<Data "r{register}">', f"RegisterBase {register}", "RegisterType Int32LE"]
        lines += ["RegisterCmd ReadHolding", "Type gauge", f'Instance "r{register}"', "</Data>"]
    for index, port in enumerate(ports):
        lines += [f'<Host "pmu-{index}">', 'Address "127.0.0.1"', f'Port "{port}"', f"<Slave {ADDRESS}>"]
        lines += ['Instance "m"', *(f'Collect "r{register}"' for register in BY_REGISTER)]
        lines += ["</Slave>", "</Host>"]
    lines += [
        "</Plugin>",
        "<Plugin mqtt>",
        '<Publish "bench">',
        'Host "127.0.0.1"',
        f"Port {rig.broker_port}",
    ]
    lines += ["QoS 0", "StoreRates false", "</Publish>", "</Plugin>", ""]
    config = rig.folder / "collectd.conf"
    config.write_text("\n".join(lines))

    def decode(message: Message) -> list[Reading]:
        _, meter, _, name = message.topic.split("/")
        count = float(message.payload.rstrip(b"\0").partition(b":")[2])
        return [_reading(meter, {name.removeprefix("gauge-"): count})]

    return rig.spawn("collectd", ["collectd", "-f", "-C", config]), decode


def node_red(rig: Rig, ports: Sequence[int]) -> tuple[Process, Decode]:
    home = _install(
        "node-red", "package-lock.json", ["npm", "ci", "--ignore-scripts", "--no-audit", "--no-fund"]
    )
    broker = {"broker": "127.0.0.1", "port": rig.broker_port, "protocolVersion": 4, "keepalive": 60}
    join = (SOURCES / "node-red/join.js").read_text().replace("LAST_BLOCK", str(max(BLOCKS)))
    flow: list[dict[str, object]] = [
        {"id": "flow", "type": "tab"},
        {"id": "broker", "type": "mqtt-broker", **broker},
        {"id": "join", "type": "function", "z": "flow", "func": join, "outputs": 1, "wires": [["out"]]},
        {"id": "out", "type": "mqtt out", "z": "flow", "broker": "broker", "qos": "0", "wires": []},
    ]
    client = {"type": "modbus-client", "clienttype": "tcp", "tcpHost": "127.0.0.1", "tcpType": "DEFAULT"}
    queue = {
        "bufferCommands": True,
        "commandDelay": 1,
        "clientTimeout": 1000,
        "parallelUnitIdsAllowed": False,
    }
    read = {"type": "modbus-read", "z": "flow", "dataType": "HoldingRegister", "rate": 1, "rateUnit": "s"}
    for index, port in enumerate(ports):
        name = f"pmu-{index}"
        flow.append({"id": name, "tcpPort": port, "unit_id": ADDRESS, **client, **queue})
        for first, block in BLOCKS.items():
            what = {
                "server": name,
                "topic": name,
                "unitid": ADDRESS,
                "adr": first,
                "quantity": 2 * len(block),
            }
            flow.append({"id": f"{name}-{first}", "wires": [["join"], []], **read, **what})
    command: list[str | Path] = ["node", home / "node_modules/node-red/red.js", "--no-telemetry"]
    command += ["--settings", SOURCES / "node-red/settings.js", "--userDir", rig.folder]

    def decode(message: Message) -> list[Reading]:
        return [_reading(message.topic, json.loads(message.payload))]

    return rig.spawn("node-red", [*command, _write(rig.folder / "flows.json", flow)]), decode
