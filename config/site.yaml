# A small site in YAML. The keys are those of config/full.toml.

node:
  group: plant-a
  id: edge-1
  data_dir: /var/lib/metergate

mqtt:
  url:
    - mqtt://broker-1.example.com
    - mqtt://broker-2.example.com
  keep_alive: 30s

sparkplug:
  primary_host: scada-1

buses:
  switchgear:
    port: /dev/ttyUSB0
    baud: 19200
  substation:
    port: modbus-tcp://192.0.2.20:502

meters:
  feeder-1: &feeder
    bus: switchgear
    protocol: seabus
    address: 120
    timezone: America/Chicago
    groups:
      energy: 1m
    deadbands:
      Voltage/*: 0.5
      Current/*: 1%
  feeder-2:
    <<: *feeder # As feeder-1, but for what follows.
    address: 121
    exclude: [Demand/*, Voltage/Aux]
  incomer:
    bus: substation
    protocol: pmu-modbus
    address: 1
