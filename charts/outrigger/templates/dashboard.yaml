{{- with .Values.dashboard }}
{{- if .enabled -}}
apiVersion: v1
kind: ConfigMap
{{ include "outrigger.metadata" (dict "root" $ "suffix" "-dashboard" "labels" .labels "annotations" .annotations) }}
data:
  outrigger.json: |
    {{- include "outrigger.file" (dict "root" $ "name" "grafana-dashboard.json") | nindent 4 }}
{{- end }}
{{- end }}
