"""Runs the chosen measures against Mosquitto on loopback, and prints a Markdown table."""

import argparse
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
import traceback
from pathlib import Path

from . import report
from .measures import (
    cpu,
    decoding,
    delay,
    distance,
    flash,
    latency,
    lines,
    outage,
    payload,
    phasors,
    polls,
    profiles,
    replay,
    scale,
    soak,
    start,
    streams,
    upgrade,
)
from .report import Row, say
from .rig import ROOT, Bench

MEASURES = {
    module.__name__.rpartition(".")[2]: module
    for module in (
        lines,
        polls,
        cpu,
        profiles,
        scale,
        distance,
        flash,
        payload,
        start,
        latency,
        phasors,
        replay,
        streams,
        delay,
        decoding,
        upgrade,
        outage,
        soak,
    )
}


def arguments() -> argparse.Namespace:
    listing = "\n".join(f"  {name:8} {module.__doc__}" for name, module in MEASURES.items())
    parser = argparse.ArgumentParser(
        prog="benches/run",
        description=__doc__,
        epilog=f"measures:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "measures",
        nargs="*",
        metavar="MEASURE",
        default=[name for name in MEASURES if name != "soak"],
        help="by default, all but `soak`",
    )
    parser.add_argument("--binary", type=Path, help="measure this binary, and build none")
    parser.add_argument("--baseline", type=Path, help="an older binary, to measure beside it")
    parser.add_argument("--quick", action="store_true", help="fewer meters and short windows; no verdicts")
    parser.add_argument("--no-peers", action="store_true", help="leave the peers out of `cpu`")
    parser.add_argument("--keep", action="store_true", help="keep configurations, logs and journals")
    args = parser.parse_args()
    if unknown := [name for name in args.measures if name not in MEASURES]:
        parser.error(f"no measure is called {unknown[0]}: choose from {', '.join(MEASURES)}")
    for binary in (args.binary, args.baseline):
        if binary and not shutil.which(binary.resolve()):
            parser.error(f"{binary} is not an executable file")
    os.environ["PATH"] += ":/usr/sbin"
    if not shutil.which("mosquitto"):
        parser.error("mosquitto is not installed")
    if "cpu" in args.measures and not args.no_peers and not shutil.which("collectd"):
        parser.error("collectd is not installed: install collectd-core, or give --no-peers")
    return args


def build() -> Path:
    say("building the release binary")
    return Path(subprocess.check_output([ROOT / "packaging/build-static"], text=True).strip())


def main() -> int:
    args = arguments()
    # Leave by an exception, so that every process that we started is stopped.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 16384), most_files))
    binary, baseline = (args.binary or build()).resolve(), args.baseline and args.baseline.resolve()
    bench = Bench(binary, baseline, args.quick, not args.no_peers, args.keep)
    heading = report.heading(bench.binary, args.quick)
    rows: list[Row] = []
    failed, disturbed = False, []
    for name in args.measures:
        say(f"{name} (load average {os.getloadavg()[0]:.1f})")
        began, stolen = time.monotonic(), report.stolen()
        try:
            for row in MEASURES[name].measure(bench):
                say(f"  {row.measure}: {row.result}")
                rows.append(row)
        except Exception as error:  # One broken measure must not cost an unattended run the others.
            traceback.print_exc()
            rows.append(Row(f"`{name}`", "", f"did not finish: {error}", False))
            failed = True
        seconds = time.monotonic() - began
        say(f"  it took {seconds:.0f} s")
        if (share := (report.stolen() - stolen) / seconds) > 0.01:
            disturbed.append(f"{share:.0%} during `{name}`")
    if disturbed:
        heading += f" The host took this much of a core away: {', '.join(disturbed)}."
    print(heading, report.table(rows, judged=not args.quick), sep="\n\n")
    return int(failed)


sys.exit(main())
