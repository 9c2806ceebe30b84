# A profile file, a signer's public key, a stream that arrives on a UDP port, and a password for the page.
nodeName: edge-1
secrets: [page]
config:
  node:
    group: plant-a
  mqtt:
    url: mqtt://broker.example.com
  http:
    password_file: /etc/secrets/page/password
  commands:
    signers:
      control-room: {key_file: control-room.pub.pem}
  defaults:
    timezone: Europe/Berlin
  buses:
    phasors: {port: "udp-listen://0.0.0.0:4713"}
    plant: {port: "modbus-tcp://192.0.2.21"}
  meters:
    bay-1: {bus: phasors, protocol: c37118, address: 7002}
    chiller: {bus: plant, protocol: modbus, address: 7, profile: chiller.toml}
files:
  chiller.toml: |
    maker = "Acme"
    model = "PM-1"
    numbering = "modicon"
    type = "f32"
    rows = [{ address = 30001, metric = "Voltage/AN" }]
  # Nobody holds the private half. Make your own pair with `metergate keygen`.
  control-room.pub.pem: |
    -----BEGIN PUBLIC KEY-----
    MCowBQYDK2VwAyEASoUpd7OYtYNp3o6DWkG99tjRAo8wBa3Qf1XL4WQvHaI=
    -----END PUBLIC KEY-----
extraPorts:
  - {name: phasors, containerPort: 4713, hostPort: 4713, protocol: UDP}
