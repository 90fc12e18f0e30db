{{- if .Values.podMonitor.enabled -}}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
{{ include "outrigger.metadata" (dict "root" . "labels" .Values.podMonitor.labels) }}
spec:
  selector:
    matchLabels:
      {{- include "outrigger.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - port: outrigger-ops
      path: /metrics
      interval: {{ .Values.podMonitor.interval }}
{{- end }}
