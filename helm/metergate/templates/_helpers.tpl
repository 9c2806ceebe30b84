{{/* Names and labels. The name cannot be overridden: a renamed workload would start beside the old one. */}}

{{- define "metergate.name" -}}
{{- $name := contains "metergate" .Release.Name | ternary .Release.Name (printf "%s-metergate" .Release.Name) -}}
{{- /* A StatefulSet's name must leave room for a hash in a 63-byte label. */ -}}
{{- if gt (len $name) 52 -}}
{{- $name = printf "%s-%s" (trunc 43 $name) (sha256sum $name | trunc 8) -}}
{{- end -}}
{{- $name -}}
{{- end -}}

{{- define "metergate.selector" -}}
app.kubernetes.io/name: metergate
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/component: agent
{{- end -}}

{{- define "metergate.labels" -}}
{{ include "metergate.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end -}}
