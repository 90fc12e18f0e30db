{{- $outrigger := dict "name" (printf "%s-outrigger" .Release.Name) "values" .Values.outrigger -}}
{{- $native := dig "native" true .Values.outrigger -}}
{{ include "outrigger-sidecar.configMap" $outrigger }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ .Release.Name }}
spec:
  selector:
    matchLabels:
      app: {{ .Release.Name }}
  template:
    metadata:
      labels:
        app: {{ .Release.Name }}
      annotations:
        {{- include "outrigger-sidecar.annotations" $outrigger | nindent 8 }}
    spec:
      terminationGracePeriodSeconds: 60
      {{- if $native }}
      initContainers:
        {{- include "outrigger-sidecar.container" $outrigger | nindent 8 }}
      {{- end }}
      containers:
        {{- if not $native }}
        {{- include "outrigger-sidecar.container" $outrigger | nindent 8 }}
        {{- end }}
        - name: app
          image: {{ .Values.image }}
      volumes:
        {{- include "outrigger-sidecar.volumes" $outrigger | nindent 8 }}
