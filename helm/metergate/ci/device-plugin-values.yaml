# A serial line from a device plugin, with a login, a private authority and monitoring.
nodeName: edge-1
secrets: [broker]
serial:
  resources:
    example.com/serial: 1
config:
  node:
    group: plant-a
    id: switchroom
  mqtt:
    url: [mqtts://a.example.com, mqtts://b.example.com]
    username: switchroom
    password_file: /etc/secrets/broker/password
    ca_file: /etc/secrets/broker/ca.crt
  spool:
    max_size: 4000000000
  buses:
    switchgear:
      port: /dev/ttyUSB0
  meters:
    feeder-1:
      bus: switchgear
      protocol: seabus
      address: 120
      timezone: America/Chicago
      groups: {energy: 1m, quality: "off"}
      deadbands: {Voltage/*: 0.5}
persistence:
  size: 5Gi
  storageClass: local-path
podMonitor:
  enabled: true
  labels: {release: prometheus}
alerts:
  enabled: true
  labels: {release: prometheus}
