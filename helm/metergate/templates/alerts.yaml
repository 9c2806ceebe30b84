{{- if .Values.alerts.enabled -}}
{{- if not (or .Values.podMonitor.enabled .Values.alerts.selector) -}}
{{- fail "alerts need podMonitor.enabled, or an alerts.selector that matches your own scrape job" -}}
{{- end -}}
{{- $ours := .Values.alerts.selector | default (printf "job=\"%s/%s\"" .Release.Namespace (include "metergate.name" .)) | printf "{%s}" -}}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "metergate.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "metergate.labels" . | nindent 4 }}
    {{- with .Values.alerts.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  groups:
    - name: metergate
      rules:
        - alert: MetergateAgentDown
          expr: |-
            up{{ $ours }} == 0 or absent(up{{ $ours }})
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: {{`The agent on {{ or $labels.instance "every machine" }} cannot be scraped`}}
        - alert: MetergateMeterDown
          expr: |-
            metergate_meter_up{{ $ours }} == 0
          for: {{ .Values.alerts.meterDownFor }}
          labels: {severity: warning}
          annotations:
            summary: {{`Meter {{ $labels.meter }} on bus {{ $labels.bus }} of {{ $labels.instance }} does not answer`}}
        - alert: MetergateBrokerDown
          expr: |-
            metergate_broker_connected{{ $ours }} == 0
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: {{`The agent on {{ $labels.instance }} has no broker`}}
        - alert: MetergateSpoolGrowing
          # A backlog that is draining is old too, but needs nobody.
          expr: |-
            metergate_spool_oldest_age_seconds{{ $ours }} > {{ int .Values.alerts.backlogSeconds }}
            and delta(metergate_spool_records{{ $ours }}[10m]) > 0
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: {{`The spool on {{ $labels.instance }} is growing, and reaches back {{ $value | humanizeDuration }}`}}
        - alert: MetergateSpoolNearlyFull
          expr: |-
            metergate_spool_bytes{{ $ours }} / (metergate_spool_max_bytes{{ $ours }} > 0) > 0.8
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: {{`The spool on {{ $labels.instance }} is {{ $value | humanizePercentage }} full`}}
        - alert: MetergateSpoolFailing
          expr: |-
            metergate_spool_healthy{{ $ours }} == 0
          for: 2m
          labels: {severity: critical}
          annotations:
            summary: {{`The spool on {{ $labels.instance }} cannot be written`}}
        - alert: MetergateDataDropped
          expr: |-
            increase(metergate_spool_dropped_total{{ $ours }}[15m]) > 0
          labels: {severity: critical}
          annotations:
            summary: {{`The spool on {{ $labels.instance }} is dropping records ({{ $labels.kind }})`}}
        - alert: MetergateClockDrift
          expr: |-
            abs(metergate_clock_offset_seconds{{ $ours }}) > {{ .Values.alerts.clockDriftSeconds }}
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: {{`The clock of meter {{ $labels.meter }} on {{ $labels.instance }} is {{ $value | humanizeDuration }} off`}}
        - alert: MetergateLineOverloaded
          expr: |-
            metergate_line_slowdown_ratio{{ $ours }} > 1.25
          for: 30m
          labels: {severity: info}
          annotations:
            summary: {{`Bus {{ $labels.bus }} of {{ $labels.instance }} cannot keep to its intervals`}}
{{- end }}
