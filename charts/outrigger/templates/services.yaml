apiVersion: v1
kind: Service
{{ include "outrigger.metadata" (dict "root" . "annotations" .Values.service.annotations) }}
spec:
  type: {{ .Values.service.type }}
  sessionAffinity: {{ .Values.service.sessionAffinity }}
  {{- if eq .Values.service.sessionAffinity "ClientIP" }}
  sessionAffinityConfig:
    clientIP:
      timeoutSeconds: {{ .Values.service.sessionAffinityTimeoutSeconds | int }}
  {{- end }}
  {{- include "outrigger.serviceSpec" . | nindent 2 }}
---
# Resolves to each replica's own address, for callers that keep a session on one of them.
apiVersion: v1
kind: Service
{{ include "outrigger.metadata" (dict "root" . "suffix" "-headless") }}
spec:
  clusterIP: None
  {{- include "outrigger.serviceSpec" . | nindent 2 }}
