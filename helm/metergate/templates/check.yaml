{{- /*
A running agent ignores a configuration with a mistake, so an upgrade would seem to succeed. This stops it instead.
`--no-hooks` skips it.
*/ -}}
{{- define "metergate.checkMetadata" -}}
name: {{ include "metergate.name" . }}-check
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "metergate.labels" . | replace "component: agent" "component: check" | nindent 2 }}
annotations:
  helm.sh/hook: pre-install,pre-upgrade
  helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
{{- end -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "metergate.checkMetadata" . | nindent 2 }}
    helm.sh/hook-weight: "-1"
data:
  {{- include "metergate.files" . | trim | nindent 2 }}
---
apiVersion: v1
kind: Pod
metadata:
  {{- include "metergate.checkMetadata" . | nindent 2 }}
spec:
  {{- include "metergate.podBasics" . | nindent 2 }}
  restartPolicy: Never
  containers:
    {{- range $n, $machine := include "metergate.configs" . | fromJson | keys | sortAlpha }}
    - name: check-{{ $n }}
      {{- include "metergate.image" $ | nindent 6 }}
      args: [check, --no-files, --config, /etc/metergate/{{ $machine }}.yaml]
      resources:
        requests: {cpu: 1m, memory: 1Mi}
        limits: {memory: 64Mi}
      securityContext:
        {{- include "metergate.lockedDown" $ | nindent 8 }}
      volumeMounts:
        - {name: config, mountPath: /etc/metergate, readOnly: true}
    {{- end }}
  volumes:
    - name: config
      configMap:
        name: {{ include "metergate.name" . }}-check
