# For `promtool test rules`. test_chart.py renders rules.yaml beside a copy of this file.
rule_files: [rules.yaml]
tests:
  - name: a meter that stays down alerts, and a blip or another release's meter does not
    interval: 1m
    input_series:
      - series: 'metergate_meter_up{job="metering/site-metergate", instance="edge-1", meter="a", bus="b"}'
        values: 1 0x20
      - series: 'metergate_meter_up{job="metering/site-metergate", instance="edge-1", meter="blip", bus="b"}'
        values: 1 0 0 1x20
      - series: 'metergate_meter_up{job="other", instance="edge-1", meter="a", bus="b"}'
        values: 0x20
    alert_rule_test:
      - {eval_time: 4m, alertname: MetergateMeterDown, exp_alerts: []}
      - eval_time: 7m
        alertname: MetergateMeterDown
        exp_alerts:
          - exp_labels: {severity: warning, job: metering/site-metergate, instance: edge-1, meter: a, bus: b}
            exp_annotations: {summary: Meter a on bus b of edge-1 does not answer}

  - name: a growing spool alerts, and a draining one does not
    interval: 1m
    input_series:
      - series: 'metergate_spool_oldest_age_seconds{job="metering/site-metergate", instance="edge-1"}'
        values: 0+60x40
      - series: 'metergate_spool_records{job="metering/site-metergate", instance="edge-1"}'
        values: 0+60x40
      - series: 'metergate_spool_oldest_age_seconds{job="metering/site-metergate", instance="edge-2"}'
        values: 9000-60x40
      - series: 'metergate_spool_records{job="metering/site-metergate", instance="edge-2"}'
        values: 9000-60x40
    alert_rule_test:
      - {eval_time: 15m, alertname: MetergateSpoolGrowing, exp_alerts: []}
      - eval_time: 30m
        alertname: MetergateSpoolGrowing
        exp_alerts:
          - exp_labels: {severity: warning, job: metering/site-metergate, instance: edge-1}
            exp_annotations: {summary: "The spool on edge-1 is growing, and reaches back 30m 0s"}

  - name: a spool alerts as it fills, and when it drops
    interval: 1m
    input_series:
      - series: 'metergate_spool_bytes{job="metering/site-metergate", instance="edge-1"}'
        values: 50x9 90x20
      - series: 'metergate_spool_max_bytes{job="metering/site-metergate", instance="edge-1"}'
        values: 100x30
      - series: 'metergate_spool_dropped_total{job="metering/site-metergate", instance="edge-1", kind="reading"}'
        values: 0x19 5x10
    alert_rule_test:
      - {eval_time: 9m, alertname: MetergateSpoolNearlyFull, exp_alerts: []}
      - eval_time: 16m
        alertname: MetergateSpoolNearlyFull
        exp_alerts:
          - exp_labels: {severity: critical, job: metering/site-metergate, instance: edge-1}
            exp_annotations: {summary: The spool on edge-1 is 90% full}
      - {eval_time: 19m, alertname: MetergateDataDropped, exp_alerts: []}
      - eval_time: 21m
        alertname: MetergateDataDropped
        exp_alerts:
          - exp_labels: {severity: critical, job: metering/site-metergate, instance: edge-1, kind: reading}
            exp_annotations: {summary: The spool on edge-1 is dropping records (reading)}

  - name: a slow clock alerts like a fast one
    interval: 1m
    input_series:
      - series: 'metergate_clock_offset_seconds{job="metering/site-metergate", instance="edge-1", meter="slow"}'
        values: -90x20
      - series: 'metergate_clock_offset_seconds{job="metering/site-metergate", instance="edge-1", meter="good"}'
        values: 2x20
    alert_rule_test:
      - {eval_time: 14m, alertname: MetergateClockDrift, exp_alerts: []}
      - eval_time: 16m
        alertname: MetergateClockDrift
        exp_alerts:
          - exp_labels: {severity: warning, job: metering/site-metergate, instance: edge-1, meter: slow}
            exp_annotations: {summary: The clock of meter slow on edge-1 is 1m 30s off}

  - name: a lost broker, a lost agent and a slow line alert
    interval: 1m
    input_series:
      - series: 'metergate_broker_connected{job="metering/site-metergate", instance="edge-1"}'
        values: 1 0x10
      - series: 'up{job="metering/site-metergate", instance="edge-1"}'
        values: 1 0x10
      - series: 'metergate_line_slowdown_ratio{job="metering/site-metergate", instance="edge-1", bus="b"}'
        values: 2x40
      - series: 'metergate_line_slowdown_ratio{job="metering/site-metergate", instance="edge-1", bus="fine"}'
        values: 1x40
    alert_rule_test:
      - eval_time: 7m
        alertname: MetergateBrokerDown
        exp_alerts:
          - exp_labels: {severity: warning, job: metering/site-metergate, instance: edge-1}
            exp_annotations: {summary: The agent on edge-1 has no broker}
      - eval_time: 7m
        alertname: MetergateAgentDown
        exp_alerts:
          - exp_labels: {severity: critical, job: metering/site-metergate, instance: edge-1}
            exp_annotations: {summary: The agent on edge-1 cannot be scraped}
      - eval_time: 31m
        alertname: MetergateLineOverloaded
        exp_alerts:
          - exp_labels: {severity: info, job: metering/site-metergate, instance: edge-1, bus: b}
            exp_annotations: {summary: Bus b of edge-1 cannot keep to its intervals}
      - eval_time: 30m
        alertname: MetergateAgentDown
        exp_alerts:
          - exp_labels: {severity: critical, job: metering/site-metergate}
            exp_annotations: {summary: The agent on every machine cannot be scraped}

  - name: a spool that cannot be written alerts
    interval: 1m
    input_series:
      - series: 'metergate_spool_healthy{job="metering/site-metergate", instance="edge-1"}'
        values: 1x4 0x5
    alert_rule_test:
      - {eval_time: 4m, alertname: MetergateSpoolFailing, exp_alerts: []}
      - eval_time: 8m
        alertname: MetergateSpoolFailing
        exp_alerts:
          - exp_labels: {severity: critical, job: metering/site-metergate, instance: edge-1}
            exp_annotations: {summary: The spool on edge-1 cannot be written}
