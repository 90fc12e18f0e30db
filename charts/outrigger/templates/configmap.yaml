{{- $labels := include "outrigger.labels" . -}}
{{ include "outrigger-sidecar.configMap" (dict "name" (include "outrigger.name" .) "values" .Values "namespace" .Release.Namespace "labels" $labels) }}
