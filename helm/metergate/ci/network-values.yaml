# One machine, with a meter on Ethernet. The pod is locked down.
nodeName: edge-1
config:
  node:
    group: plant-a
  mqtt:
    url: mqtt://broker.example.com
  buses:
    substation:
      port: modbus-tcp://192.0.2.20:502
  meters:
    incomer: {bus: substation, protocol: pmu-modbus, address: 1}
