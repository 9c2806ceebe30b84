# Three machines. Each one's id is its name, unless it sets another.
serial:
  resources:
    example.com/serial: 1
config:
  node:
    group: region-north
  mqtt:
    url: mqtt://broker.example.com
  commands:
    topics: true
  buses:
    switchgear:
      port: /dev/ttyUSB0
fleet:
  enabled: true
  nodes:
    edge-1:
      meters:
        feeder-1: {bus: switchgear, protocol: seabus, address: 120}
    edge-2:
      node: {id: pump-house}
      commands: {topics: false}
      buses:
        switchgear: {baud: 19200}
      meters:
        pump-1: {bus: switchgear, protocol: satec-ascii, address: 1}
        pump-2: {bus: switchgear, protocol: satec-ascii, address: 2}
    edge-3: {}
podMonitor:
  enabled: true
