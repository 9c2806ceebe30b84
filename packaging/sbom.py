"""Prints a CycloneDX bill of materials for a binary that packaging/build-static made on this machine.

It lists what is linked into the binary, and so leaves out macros, build tools, tests and the demo's broker.
Run it at the top of the project. Usage: sbom.py BINARY amd64|arm64
"""

import hashlib
import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import Any
from urllib.parse import quote

Component = dict[str, Any]
TARGETS = {"amd64": "x86_64-unknown-linux-gnu", "arm64": "aarch64-unknown-linux-gnu"}


def output(*command: str) -> str:
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


def library(kind: str, name: str, version: str, licence: str) -> Component:
    purl = f"pkg:{kind}/{name}@{quote(version)}"
    return {
        "type": "library",
        "bom-ref": purl,
        "purl": purl,
        "name": name,
        "version": version,
        # Older crates write "MIT/Apache-2.0".
        "licenses": [{"expression": re.sub(r" ?/ ?", " OR ", licence)}],
    }


def sha256(digest: str) -> list[dict[str, str]]:
    return [{"alg": "SHA-256", "content": digest}]


def crates(cpu: str) -> tuple[dict[str, Component], dict[str, set[str]]]:
    """The crates, with ours first, and what each one depends on. Both are keyed by package URL."""
    locked = tomllib.loads(Path("Cargo.lock").read_text())["package"]
    checksums = {(crate["name"], crate["version"]): crate.get("checksum") for crate in locked}
    options = "--locked --package metergate --no-default-features --edges normal,no-proc-macro --prefix depth"
    tree = output("cargo", "tree", *options.split(), "--target", TARGETS[cpu], "--format", " {p}|{l}|")
    found: dict[str, Component] = {}
    needs: dict[str, set[str]] = {}
    parents: list[str] = []
    for line in tree.splitlines():
        package, licence, _ = line.split("|")
        depth, name, version = package.split()[:3]
        crate = library("cargo", name, version.removeprefix("v"), licence)
        if checksum := checksums[name, crate["version"]]:
            crate["hashes"] = sha256(checksum)
        del parents[int(depth) :]
        if parents:
            needs[parents[-1]].add(crate["purl"])
        parents.append(crate["purl"])
        found[crate["purl"]] = crate
        needs.setdefault(crate["purl"], set())
    return found, needs


def stated(what: str, pattern: bytes, text: bytes) -> str:
    match = re.search(pattern, text)
    if not match:
        sys.exit(f"error: cannot find the version of {what}")
    return match[1].decode()


def other_libraries(binary: bytes, cpu: str) -> list[Component]:
    """What the binary holds that is not a crate."""
    rust = stated("Rust", rb"rustc version ([\d.]+)", binary)

    metadata = output(
        "cargo", "metadata", "--locked", "--format-version=1", "--filter-platform", TARGETS[cpu]
    )
    manifests = {crate["name"]: Path(crate["manifest_path"]) for crate in json.loads(metadata)["packages"]}
    header = manifests["libsqlite3-sys"].with_name("sqlite3") / "sqlite3.h"
    sqlite = stated("SQLite", rb'#define SQLITE_VERSION +"([\d.]+)"', header.read_bytes())

    is_native = output("dpkg", "--print-architecture").strip() == cpu
    package = f"libc6-dev:{cpu}" if is_native else f"libc6-dev-{cpu}-cross"
    glibc = output("dpkg-query", "--show", "--showformat=${Version}", package)
    return [
        library("generic", "rust-std", rust, "MIT OR Apache-2.0"),
        library("generic", "sqlite", sqlite, "blessing"),
        library("generic", "glibc", glibc, "LGPL-2.1-or-later"),
    ]


def main(path: str, cpu: str) -> None:
    binary = Path(path).read_bytes()
    found, needs = crates(cpu)
    # Panic messages name the source folders of many crates, which shows a binary from other sources.
    named = {name.decode() for name in re.findall(rb"/registry/src/[^/]+/([\w.+-]+)/", binary)}
    if strangers := named - {f"{crate['name']}-{crate['version']}" for crate in found.values()}:
        sys.exit(f"error: {path} holds crates that a release lacks: {', '.join(sorted(strangers))}")

    ours, *libraries = found.values()
    others = other_libraries(binary, cpu)
    needs[ours["purl"]].update(other["purl"] for other in others)
    ours |= {"type": "application", "hashes": sha256(hashlib.sha256(binary).hexdigest())}
    bill = {
        "bomFormat": "CycloneDX",
        "specVersion": "1.6",
        "version": 1,
        "metadata": {"component": ours},
        "components": sorted(libraries + others, key=lambda component: component["purl"]),
        "dependencies": [{"ref": purl, "dependsOn": sorted(needs[purl])} for purl in sorted(needs)],
    }
    print(json.dumps(bill, indent=2))


if __name__ == "__main__":
    main(*sys.argv[1:])
