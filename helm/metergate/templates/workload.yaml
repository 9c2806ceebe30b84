{{- $kind := .Values.fleet.enabled | ternary "DaemonSet" "StatefulSet" }}
{{- $other := .Values.fleet.enabled | ternary "StatefulSet" "DaemonSet" }}
{{- if lookup "apps/v1" $other .Release.Namespace (include "metergate.name" .) }}
{{- fail "changing fleet.enabled would start new agents before the old ones stop: uninstall the release first" }}
{{- end -}}
apiVersion: apps/v1
kind: {{ $kind }}
metadata:
  name: {{ include "metergate.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "metergate.labels" . | nindent 4 }}
spec:
  {{- if .Values.fleet.enabled }}
  # No surge: on each machine the old agent is gone before the new one starts.
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      maxSurge: 0
      maxUnavailable: {{ .Values.fleet.maxUnavailable }}
  {{- else }}
  # Unlike a Deployment, a StatefulSet never starts a pod while the last one may still be running.
  replicas: 1
  serviceName: {{ include "metergate.name" . }}
  # Lets an upgrade replace a pod that never became ready.
  podManagementPolicy: Parallel
  {{- end }}
  selector:
    matchLabels:
      {{- include "metergate.selector" . | nindent 6 }}
  template:
    {{- include "metergate.pod" . | nindent 4 }}
