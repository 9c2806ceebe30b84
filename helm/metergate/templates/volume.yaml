{{- if not (or .Values.fleet.enabled .Values.persistence.existingClaim) -}}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: {{ include "metergate.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "metergate.labels" . | nindent 4 }}
  annotations:
    # It may hold readings that were never delivered.
    helm.sh/resource-policy: keep
spec:
  accessModes: [ReadWriteOnce]
  {{- with .Values.persistence.storageClass }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests:
      storage: {{ .Values.persistence.size }}
{{- end }}
