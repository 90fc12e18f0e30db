{{/*
The container, as one item of `initContainers` (or of `containers` with `native: false`).
Every template of this chart takes (dict "name" NAME_OF_THE_CONFIGMAP "values" VALUES).
The shared Deployment adds "shared" true, which opens the data ports.
*/}}
{{- define "outrigger-sidecar.container" -}}
{{- include "outrigger-sidecar.check" . }}
{{- $values := .values }}
{{- $image := $values.image | default dict }}
{{- $repository := required "Outrigger: set image.repository to where you pushed the image" $image.repository }}
{{- $ports := $values.ports | default dict }}
{{- $http := $ports.http | default 7432 | int }}
{{- $grpc := $ports.grpc | default 7433 | int }}
{{- $ops := $ports.ops | default 7434 | int }}
{{- $native := and (not .shared) (ne (toString $values.native) "false") }}
{{- $everywhere := ternary "[::]" "0.0.0.0" ($values.ipv6 | default false) }}
{{- $host := ternary $everywhere "127.0.0.1" (.shared | default false) }}
{{- /* Kubernetes stops a native sidecar after the application, so there is nothing to wait for. */}}
{{- $shutdown := $values.shutdown | default dict }}
{{- $minDelay := dig "minDelaySeconds" (ternary 0 10 $native) $shutdown | int }}
{{- $maxDelay := dig "maxDelaySeconds" 25 $shutdown | int }}
{{- if gt $minDelay $maxDelay }}
{{- fail "Outrigger: shutdown.minDelaySeconds is above shutdown.maxDelaySeconds" }}
{{- end -}}
- name: outrigger
  {{- if $image.digest }}
  image: {{ printf "%s@%s" $repository $image.digest | quote }}
  {{- else }}
  image: {{ printf "%s:%v" $repository ($image.tag | default "0.2.0") | quote }}
  {{- end }}
  imagePullPolicy: {{ $image.pullPolicy | default "IfNotPresent" }}
  {{- if $native }}
  restartPolicy: Always
  {{- end }}
  env:
    - name: OUTRIGGER_HTTP_LISTEN
      value: "{{ $host }}:{{ $http }}"
    - name: OUTRIGGER_GRPC_LISTEN
      value: "{{ $host }}:{{ $grpc }}"
    {{- with $ports.postgres }}
    - name: OUTRIGGER_POSTGRES_LISTEN
      value: "{{ $host }}:{{ . | int }}"
    {{- end }}
    - name: OUTRIGGER_OPS_LISTEN
      value: "{{ $everywhere }}:{{ $ops }}"
    - name: OUTRIGGER_SHUTDOWN_MIN_DELAY_MS
      value: "{{ mul $minDelay 1000 }}"
    - name: OUTRIGGER_SHUTDOWN_MAX_DELAY_MS
      value: "{{ mul $maxDelay 1000 }}"
    {{- if $values.settings }}
    - name: OUTRIGGER_CONFIG
      value: /etc/outrigger/settings/outrigger.yaml
    {{- end }}
    {{- range $file, $_ := $values.secrets }}
    {{- if hasPrefix "OUTRIGGER_" $file }}
    - name: {{ trimSuffix "_FILE" $file }}_FILE
      value: /etc/outrigger/secrets/{{ $file }}
    {{- end }}
    {{- end }}
    {{- with $values.env }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
  ports:
    {{- if .shared }}
    - name: outrigger-http
      containerPort: {{ $http }}
    - name: outrigger-grpc
      containerPort: {{ $grpc }}
    {{- with $ports.postgres }}
    - name: outrigger-pg
      containerPort: {{ . | int }}
    {{- end }}
    {{- end }}
    - name: outrigger-ops
      containerPort: {{ $ops }}
  startupProbe:
    httpGet: { path: /startupz, port: {{ $ops }} }
    periodSeconds: 1
    timeoutSeconds: 3
    failureThreshold: 60
  livenessProbe:
    httpGet: { path: /livez, port: {{ $ops }} }
    periodSeconds: 10
    timeoutSeconds: 5
    failureThreshold: 3
  {{- if $values.readinessProbe }}
  readinessProbe:
    httpGet: { path: /readyz, port: {{ $ops }} }
    periodSeconds: 5
    timeoutSeconds: 5
    failureThreshold: 3
  {{- end }}
  {{- if $values.lifecycle }}
  lifecycle:
    {{- toYaml $values.lifecycle | nindent 4 }}
  {{- else if not (or $native .shared) }}
  lifecycle:
    postStart:
      exec:
        command: [outrigger, wait, --started]
  {{- end }}
  resources:
    {{- $resources := dict "requests" (dict "cpu" "100m" "memory" "128Mi") "limits" (dict "memory" "512Mi") }}
    {{- toYaml ($values.resources | default $resources) | nindent 4 }}
  securityContext:
    {{- include "outrigger-sidecar.securityContext" . | nindent 4 }}
  {{- if or $values.settings $values.secrets $values.volumeMounts }}
  volumeMounts:
    {{- /* Whole folders: Kubernetes never updates a file mounted by subPath. */}}
    {{- if $values.settings }}
    - { name: outrigger-settings, mountPath: /etc/outrigger/settings, readOnly: true }
    {{- end }}
    {{- if $values.secrets }}
    - { name: outrigger-secrets, mountPath: /etc/outrigger/secrets, readOnly: true }
    {{- end }}
    {{- with $values.volumeMounts }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
  {{- end }}
{{- end }}

{{/* The "restricted" Pod Security Standard. Each field of `securityContext` replaces the one here. */}}
{{- define "outrigger-sidecar.securityContext" -}}
{{- $context := dict "runAsNonRoot" true "readOnlyRootFilesystem" true "allowPrivilegeEscalation" false }}
{{- $_ := set $context "capabilities" (dict "drop" (list "ALL")) }}
{{- $_ := set $context "seccompProfile" (dict "type" "RuntimeDefault") }}
{{- range $field, $value := .values.securityContext }}
{{- $_ := set $context $field $value }}
{{- end }}
{{- toYaml $context }}
{{- end }}
