# The agent, a broker and five simulated meters:
#   docker compose -f packaging/compose/compose.yaml up --build
# The page is then at http://127.0.0.1:9480, and the broker at 127.0.0.1:1883.
# serial.yaml adds a serial device, and udp.yaml a port for a phasor stream.
name: metergate

x-metergate: &metergate
  image: metergate:0.2.0
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  logging:
    driver: local

services:
  agent:
    <<: *metergate
    build: ../..
    volumes:
      # The folder and not the file, so that the agent sees a file that an editor replaces.
      # Profile files and signers' public keys go there too.
      - ./config:/etc/metergate:ro
      - data:/var/lib/metergate
    ports: ["127.0.0.1:9480:9480"]
    # Time to publish its death and commit the spool.
    stop_grace_period: 30s
    # So that the broker also stops after the agent.
    depends_on: [broker]

  broker:
    image: eclipse-mosquitto:2
    # It takes any client, so it is published to this machine alone.
    command: [mosquitto, -c, /mosquitto-no-auth.conf]
    ports: ["127.0.0.1:1883:1883"]
    restart: unless-stopped

  # Four meters on one line, as if behind a serial device server.
  line:
    <<: *metergate
    command:
      - simulate
      - --port=tcp://0.0.0.0:4001
      - --meter=pml-dte:1
      - --meter=df1-3710:2
      - --meter=satec-ascii:3
      - --meter=seabus:120
    healthcheck:
      disable: true

  pmu:
    <<: *metergate
    command: [simulate, "--port=modbus-tcp://0.0.0.0:5020", "--meter=pmu-modbus:1"]
    healthcheck:
      disable: true

volumes:
  data:
