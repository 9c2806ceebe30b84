apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "metergate.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "metergate.labels" . | nindent 4 }}
data:
  {{- include "metergate.files" . | trim | nindent 2 }}
