# shellcheck shell=bash
# What the scripts in .ci share. Sourcing it moves to the top of the project.
set -euo pipefail

cd "$(dirname "${BASH_SOURCE[0]}")/../.."
. packaging/lib.sh
project=$PWD
tools=$project/target/tools
work=$(mktemp -d)
chmod 755 "$work"
PATH=$tools/venv/bin:$PATH:/usr/sbin
export PYTHONDONTWRITEBYTECODE=1

finish() {
    local status=${1:-$?} job
    # A job that leads a process group ends with all of that group.
    for job in $(jobs -p); do kill -- "-$job" 2>/dev/null || kill "$job" 2>/dev/null || true; done
    wait
    if [ "$status" != 0 ]; then
        find "$work" -maxdepth 1 -name '*.log' -exec tail -v -n 30 {} + >&2
        echo "$0 FAILED" >&2
    fi
    rm -rf "$work"
}
trap finish EXIT

step() { echo "-- $*"; }

# need_debs PACKAGE...
need_debs() {
    local package missing=()
    for package; do
        [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
    done
    [ ${#missing[@]} = 0 ] && return
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${missing[@]}" >"$work/apt.log"
}

need_python_tools() {
    cmp -s packaging/ci/requirements.txt "$tools/venv/requirements.txt" && return
    python3 -m venv "$tools/venv"
    "$tools/venv/bin/pip" install -q --disable-pip-version-check -r packaging/ci/requirements.txt
    cp packaging/ci/requirements.txt "$tools/venv/"
}

# need_conda NAME PACKAGE...: programs from conda-forge, in $tools/NAME/bin. It needs micromamba.
need_conda() {
    local prefix=$tools/$1
    shift
    [ "$(cat "$prefix/packages" 2>/dev/null)" = "$*" ] && return
    rm -rf "$prefix"
    micromamba create -q -y -p "$prefix" -c conda-forge "$@" >"$work/conda.log"
    echo "$*" >"$prefix/packages"
}

# What packaging/release needs, beside Rust and Python.
need_release_tools() {
    need_debs buildah
    need_conda helm4 kubernetes-helm=4
    PATH=$tools/helm4/bin:$PATH
}

# with_each_helm FILE: runs the chart's tests in that file with Helm 3 and with Helm 4.
with_each_helm() {
    local major helm
    need_python_tools
    for major in 3 4; do
        need_conda helm$major kubernetes-helm=$major
        helm=$tools/helm$major/bin/helm
        step "Helm $("$helm" version --short)"
        HELM=$helm KUBECACHEDIR=$work/cache pytest -q -p no:cacheprovider --basetemp "$work/pytest" "$1"
    done
}

# Debian 12's qemu lacks the ioctl that sets a serial port's speed (TCGETS2), so this one is from conda-forge.
qemu=$tools/qemu/bin/qemu-execve-aarch64
need_qemu() { need_conda qemu qemu-execve-aarch64=10.2; }

# runnable BINARY: prints the path of a program that runs it. For an arm64 binary on amd64, that is a script around qemu.
runnable() {
    local script=$1
    if ! runs_here "$1"; then
        need_qemu
        script=$(mktemp "$work/emulated.XXXXXX")
        # sh would drop a variable with a hyphen in its name, which a bus's setting can have.
        printf '#!/bin/bash\nexec "%s" "%s" "$@"\n' "$qemu" "$1" >"$script"
        chmod 755 "$script"
    fi
    echo "$script"
}

free_port() {
    python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])'
}

# eventually WHAT COMMAND...: the command succeeds within a minute.
eventually() {
    local what=$1 deadline=$((SECONDS + 60))
    shift
    until "$@" >"$work/attempt.log" 2>&1; do
        [ $SECONDS -lt $deadline ] || fail "timed out waiting for $what"
        sleep 0.2
    done
}

# answers PORT PATH STATUS
answers() { [ "$(curl -s --noproxy '*' -m 5 -o /dev/null -w '%{http_code}' "http://127.0.0.1:$1$2")" = "$3" ]; }

# start_broker PORT
start_broker() {
    printf 'listener %s 127.0.0.1\nallow_anonymous true\n' "$1" >"$work/mosquitto.conf"
    mosquitto -c "$work/mosquitto.conf" >"$work/broker.log" 2>&1 &
    eventually "the broker" mosquitto_pub -h 127.0.0.1 -p "$1" -t ready -n
}

# subscribe PORT: records "topic payload-in-hex" for each message, for `heard`.
subscribe() {
    mosquitto_sub -h 127.0.0.1 -p "$1" -t '#' -F '%t %x' >>"$work/messages" &
}

# heard TOPIC [TEXT]: a message came on that topic, with that text in its payload.
heard() { grep -q "^$1 .*$(printf %s "${2:-}" | od -An -v -tx1 | tr -d ' \n')" "$work/messages"; }

# start_meter BINARY: a meter that fits config/minimal.toml, at $work/meter.
start_meter() {
    "$1" simulate --protocol seabus --address 120 --port "pty:$work/meter" >"$work/meter.log" 2>&1 </dev/null &
    eventually "the simulator" test -e "$work/meter"
}

# stop PID: it ends with success on SIGTERM.
stop() {
    kill "$1"
    wait "$1" || fail "exit status $? after SIGTERM"
}

# runs_minimal_example BINARY CONFIG [WRAPPER...]: the agent carries a simulated meter to a broker, and stops cleanly.
runs_minimal_example() {
    local binary=$1 config=$2 mqtt http agent
    shift 2
    mqtt=$(free_port)
    start_broker "$mqtt"
    subscribe "$mqtt"
    start_meter "$binary"
    http=$(free_port)
    local settings=(
        METERGATE_CONFIG="$config" STATE_DIRECTORY="$work/state" METERGATE_HTTP__LISTEN="127.0.0.1:$http"
        METERGATE_MQTT__URL="mqtt://localhost:$mqtt" METERGATE_BUSES__SWITCHGEAR__PORT="$work/meter"
    )
    env "${settings[@]}" "$@" "$binary" run >"$work/agent.log" 2>&1 &
    agent=$!
    eventually "data from the meter" heard spBv1.0/plant-a/DDATA/edge-1/feeder-1 Voltage/
    env "${settings[@]}" "$binary" health
    answers "$http" / 200 || fail "no page"
    stop $agent
    eventually "the node's death" heard spBv1.0/plant-a/NDEATH/edge-1
    [ -s "$work/state/spool.db" ] || fail "no spool in the state directory"
}

# start_site BINARY FOLDER: starts a broker and three simulated meters, and writes their configuration into FOLDER. It
# names a profile file, a signer's key and a UDP port.
start_site() {
    local mqtt udp tcp
    mqtt=$(free_port)
    start_broker "$mqtt"
    subscribe "$mqtt"
    udp=udp-listen://127.0.0.1:$(free_port)
    "$1" simulate --meter c37118:7002 --port "$udp" >"$work/stream.log" 2>&1 </dev/null &
    tcp=tcp://127.0.0.1:$(free_port)
    "$1" simulate --meter seabus:120 --meter modbus:7 --set 7:device=sdm630 --port "$tcp" >"$work/bus.log" 2>&1 </dev/null &
    eventually "the simulator" grep tcp:// "$work/bus.log"

    (cd "$work" && "$1" keygen control-room >/dev/null)
    mkdir -p "$2"
    cp "$work/control-room.pub.pem" "$2"
    "$1" profiles show eastron-sdm630 >"$2/chiller.toml"
    cat >"$2/metergate.toml" <<END
node = { group = "plant-a", id = "edge-2" }
mqtt.url = "mqtt://127.0.0.1:$mqtt"
http.listen = "127.0.0.1:0"
commands.signers.control-room.key_file = "control-room.pub.pem"
buses = { phasors.port = "$udp", switchgear.port = "$tcp" }
meters.bay-1 = { bus = "phasors", protocol = "c37118", address = 7002 }
meters.chiller = { bus = "switchgear", protocol = "modbus", address = 7, profile = "chiller.toml" }
meters.feeder-1 = { bus = "switchgear", protocol = "seabus", address = 120, allow = ["relay"] }
END
}

# site_works BINARY FOLDER: an agent publishes each meter of that site, and moves a relay only for the signer.
site_works() {
    local meter send=("$1" send --config "$2/metergate.toml" --meter feeder-1) status=0
    for meter in bay-1 chiller feeder-1; do
        eventually "data from $meter" heard "spBv1.0/plant-a/DDATA/edge-2/$meter"
    done
    "${send[@]}" relay 1 operate >"$work/unsigned.log" 2>&1 || status=$?
    [ $status = 4 ] || fail "an unsigned command was not refused"
    "${send[@]}" --key "$work/control-room.pem" relay 1 operate
}
