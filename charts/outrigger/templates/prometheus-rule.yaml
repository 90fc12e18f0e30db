{{- if .Values.prometheusRule.enabled -}}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
{{ include "outrigger.metadata" (dict "root" . "labels" .Values.prometheusRule.labels) }}
spec:
  {{- include "outrigger.file" (dict "root" . "name" "prometheus-alerts.yaml") | nindent 2 }}
{{- end }}
