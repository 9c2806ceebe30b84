# A serial line with no device plugin, which takes a privileged container. Meters can call in on port 5020.
nodeName: edge-1
image:
  repository: example.com/metergate
  pullSecrets: [registry]
serial:
  privilegedHostPath: true
config:
  node:
    group: plant-a
  mqtt:
    url: mqtt://broker.example.com
    format: json
  notifications:
    listen: 0.0.0.0:5020
  buses:
    switchgear:
      port: /dev/serial/by-id/usb-adapter-if00-port0
  meters:
    incomer: {bus: switchgear, protocol: pmu-modbus, address: 1, interval: 5s}
extraPorts:
  - {name: notifications, containerPort: 5020, hostPort: 5020}
persistence:
  existingClaim: spool
readyNeedsBroker: true
priorityClassName: metering
podLabels: {team: power}
podAnnotations: {example.com/panel: MSB-1}
tolerations:
  - {key: edge, operator: Exists}
