# shellcheck shell=sh
# What the packaging scripts share. They source it from the top of the project.

fail() { echo "error: $*" >&2; exit 1; }

# The version in Cargo.toml, which every other file must agree with.
crate_version() { sed -n '/^version = /{s/.*"\(.*\)"/\1/p;q}' Cargo.toml; }

# cpu_of BINARY: amd64 or arm64, from the low byte of the ELF header's e_machine.
cpu_of() {
    case $(od -An -tx1 -j18 -N1 "$1") in
        *3e) echo amd64 ;;
        *b7) echo arm64 ;;
        *) fail "$1 is not a program for amd64 or arm64" ;;
    esac
}

# runs_here BINARY: it is for this machine's CPU.
runs_here() { [ "$(cpu_of "$1")" = "$(dpkg --print-architecture)" ]; }
