apiVersion: v1
kind: Service
metadata:
  name: {{ include "metergate.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "metergate.labels" . | nindent 4 }}
spec:
  clusterIP: None
  # The page and the metrics matter most while an agent is not ready.
  publishNotReadyAddresses: true
  selector:
    {{- include "metergate.selector" . | nindent 4 }}
  ports:
    - {name: http, port: 9480, targetPort: http}
