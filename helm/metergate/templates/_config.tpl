{{/* Each machine's whole configuration, by the machine's name, as JSON. */}}
{{- define "metergate.configs" -}}
{{- $nodes := .Values.fleet.nodes -}}
{{- if .Values.fleet.enabled -}}
  {{- if .Values.nodeName }}{{ fail "nodeName does not apply with fleet.enabled: list the machine in fleet.nodes" }}{{ end -}}
  {{- if not $nodes }}{{ fail "fleet.nodes must list each labelled machine" }}{{ end -}}
{{- else -}}
  {{- if $nodes }}{{ fail "fleet.nodes needs fleet.enabled" }}{{ end -}}
  {{- $nodes = dict (required "set nodeName to the machine that the meters are wired to. An install also needs config.node.group and config.mqtt.url: see the chart's values.yaml" .Values.nodeName) dict -}}
{{- end -}}
{{- $udpPorts := list -}}
{{- range .Values.extraPorts -}}
  {{- if eq (toString .protocol) "UDP" }}{{ $udpPorts = append $udpPorts (toString .containerPort) }}{{ end -}}
{{- end -}}
{{- $configs := dict -}}
{{- range $machine, $own := $nodes -}}
  {{- $base := dict "node" (dict "id" $machine "data_dir" "/var/lib/metergate") "http" (dict "listen" "0.0.0.0:9480") -}}
  {{- $config := mergeOverwrite $base (deepCopy $.Values.config) (deepCopy $own) -}}
  {{- $_ := required (printf "%s: config.node.group is required" $machine) $config.node.group -}}
  {{- $_ := required (printf "%s: config.mqtt.url is required" $machine) (dig "mqtt" "url" "" $config) -}}
  {{- range $section := concat (values ($config.meters | default dict)) (list $config.mqtt $config.http $config.defaults) -}}
    {{- if hasKey ($section | default dict) "password" -}}
      {{- fail (printf "%s: a password would be stored in a ConfigMap: use `secrets` and password_file" $machine) -}}
    {{- end -}}
  {{- end -}}
  {{- /* The check before an upgrade reads no key, and a running agent would go on without the signer. */ -}}
  {{- range $name, $signer := dig "commands" "signers" dict $config -}}
    {{- $file := $signer.key_file | default "" | toString | trimPrefix "/etc/metergate/" -}}
    {{- if not (or (hasPrefix "/" $file) (contains "PUBLIC KEY" (get $.Values.files $file))) -}}
      {{- fail (printf "%s: the key_file of signer %s must name a public key in `files`" $machine $name) -}}
    {{- end -}}
  {{- end -}}
  {{- range $name, $bus := $config.buses -}}
    {{- $port := required (printf "%s: bus %s needs a port" $machine $name) $bus.port | toString | trim -}}
    {{- if hasPrefix "udp-listen://" $port -}}
      {{- $number := splitList ":" $port | last -}}
      {{- if not (has $number $udpPorts) -}}
        {{- fail (printf "%s: no stream can reach bus %s: add {containerPort: %s, hostPort: %s, protocol: UDP} to extraPorts" $machine $name $number $number) -}}
      {{- end -}}
    {{- else if not (contains "://" $port) -}}
      {{- if $.Values.serial.privilegedHostPath -}}
        {{- $_ := set $bus "port" (regexReplaceAll "^/dev/" $port "/host/dev/") -}}
      {{- else if not $.Values.serial.resources -}}
        {{- fail (printf "%s: %s needs serial.resources or serial.privilegedHostPath" $machine $port) -}}
      {{- end -}}
    {{- end -}}
  {{- end -}}
  {{- $_ := set $configs $machine $config -}}
{{- end -}}
{{- toJson $configs -}}
{{- end -}}

{{/* The data of a ConfigMap: a file for each machine, and the files that those name. */}}
{{- define "metergate.files" -}}
{{- range $machine, $config := include "metergate.configs" . | fromJson }}
{{ $machine }}.yaml: |
  {{- toYaml $config | nindent 2 }}
{{- end }}
{{- range $name, $text := .Values.files }}
{{- if contains "PRIVATE KEY" $text }}{{ fail (printf "files.%s is a private key: use `secrets`" $name) }}{{ end }}
{{- if hasKey (include "metergate.configs" $ | fromJson) (trimSuffix ".yaml" $name) }}
{{- fail (printf "files.%s has the name of a machine's configuration" $name) }}
{{- end }}
{{ quote $name }}: {{ toJson $text }}
{{- end }}
{{- end -}}
