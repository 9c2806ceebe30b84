# Lets a phasor stream reach the agent over UDP. Add a bus with port = "udp-listen://0.0.0.0:4713" to
# config/metergate.toml, set the device to send to this machine, then:
#   docker compose -f compose.yaml -f udp.yaml up
services:
  agent:
    ports: ["4713:4713/udp"]
