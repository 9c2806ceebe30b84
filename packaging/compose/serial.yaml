# Passes a real serial device to the agent. Add a bus with port = "/dev/ttyUSB0" to config/metergate.toml, then:
#   export SERIAL_DEVICE=/dev/ttyUSB0
#   export SERIAL_GROUP=$(stat -L -c %g $SERIAL_DEVICE)
#   docker compose -f compose.yaml -f serial.yaml up
services:
  agent:
    devices:
      - "${SERIAL_DEVICE:-/dev/ttyUSB0}:/dev/ttyUSB0"
    # By number, since the image has no group names. 20 is dialout on Debian and Ubuntu.
    group_add:
      - "${SERIAL_GROUP:-20}"
