{{/* The agent's pod, and the parts that the configuration check shares with it. */}}

{{- define "metergate.image" -}}
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
{{- end -}}

{{- define "metergate.lockedDown" -}}
readOnlyRootFilesystem: true
allowPrivilegeEscalation: false
capabilities:
  drop: [ALL]
{{- end -}}

{{- define "metergate.podBasics" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile:
    type: RuntimeDefault
  {{- if or .Values.serial.resources .Values.serial.privilegedHostPath }}
  supplementalGroups: {{ toJson .Values.serial.groups }}
  {{- end }}
{{- with .Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- if .Values.fleet.enabled }}
nodeSelector:
  {{- toYaml .Values.fleet.nodeSelector | nindent 2 }}
{{- else }}
affinity:
  nodeAffinity:
    requiredDuringSchedulingIgnoredDuringExecution:
      nodeSelectorTerms:
        - matchFields:
            - key: metadata.name
              operator: In
              values: [{{ quote .Values.nodeName }}]
{{- end }}
tolerations:
  # A site that loses the control plane keeps polling: the agent has nowhere else to go.
  - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute}
  - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute}
  {{- with .Values.tolerations }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end -}}

{{- define "metergate.pod" -}}
{{- $serial := .Values.serial -}}
{{- if and $serial.resources $serial.privilegedHostPath -}}
{{- fail "choose one of serial.resources and serial.privilegedHostPath" -}}
{{- end -}}
metadata:
  labels:
    {{- merge (include "metergate.selector" . | fromYaml) .Values.podLabels | toYaml | nindent 4 }}
  {{- with .Values.podAnnotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- include "metergate.podBasics" . | nindent 2 }}
  terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds }}
  {{- with .Values.priorityClassName }}
  priorityClassName: {{ quote . }}
  {{- end }}
  containers:
    - name: metergate
      {{- include "metergate.image" . | nindent 6 }}
      args: [run]
      env:
        - name: MACHINE
          valueFrom:
            fieldRef:
              fieldPath: spec.nodeName
        - name: METERGATE_CONFIG
          value: /etc/metergate/$(MACHINE).yaml
      ports:
        - name: http
          containerPort: 9480
        {{- with .Values.extraPorts }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      # /healthz does not depend on the broker or on a meter, so an outage restarts nothing.
      startupProbe:
        httpGet: {path: /healthz, port: http}
        periodSeconds: 2
        timeoutSeconds: 2
        failureThreshold: 150
      livenessProbe:
        httpGet: {path: /healthz, port: http}
        periodSeconds: 10
        timeoutSeconds: 5
        failureThreshold: 6
      readinessProbe:
        httpGet: {path: {{ .Values.readyNeedsBroker | ternary "/readyz" "/healthz" }}, port: http}
        periodSeconds: 10
        timeoutSeconds: 5
      terminationMessagePolicy: FallbackToLogsOnError
      resources:
        {{- merge (deepCopy .Values.resources) (dict "limits" $serial.resources) | toYaml | nindent 8 }}
      securityContext:
        {{- if $serial.privilegedHostPath }}
        privileged: true
        readOnlyRootFilesystem: true
        {{- else }}
        {{- include "metergate.lockedDown" . | nindent 8 }}
        {{- end }}
      volumeMounts:
        - {name: config, mountPath: /etc/metergate, readOnly: true}
        - {name: data, mountPath: /var/lib/metergate}
        {{- range $n, $secret := .Values.secrets }}
        - {name: secret-{{ $n }}, mountPath: /etc/secrets/{{ $secret }}, readOnly: true}
        {{- end }}
        {{- if $serial.privilegedHostPath }}
        # The whole folder, so that an adapter is found again after it is unplugged.
        - {name: devices, mountPath: /host/dev}
        {{- end }}
  volumes:
    - name: config
      configMap:
        name: {{ include "metergate.name" . }}
    - name: data
      {{- if .Values.fleet.enabled }}
      hostPath: {path: {{ quote .Values.fleet.dataDir }}, type: Directory}
      {{- else }}
      persistentVolumeClaim:
        claimName: {{ .Values.persistence.existingClaim | default (include "metergate.name" .) | quote }}
      {{- end }}
    {{- range $n, $secret := .Values.secrets }}
    - name: secret-{{ $n }}
      secret: {secretName: {{ quote $secret }}, defaultMode: 288} # 0440
    {{- end }}
    {{- if $serial.privilegedHostPath }}
    - name: devices
      hostPath: {path: /dev, type: Directory}
    {{- end }}
{{- end -}}
