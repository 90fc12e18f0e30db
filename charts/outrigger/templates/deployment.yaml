{{- $outrigger := dict "name" (include "outrigger.name" .) "values" .Values "shared" true -}}
apiVersion: apps/v1
kind: Deployment
{{ include "outrigger.metadata" (dict "root" .) }}
spec:
  replicas: {{ .Values.replicaCount | int }}
  strategy:
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
  selector:
    matchLabels:
      {{- include "outrigger.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "outrigger.labels" . | nindent 8 }}
        {{- with .Values.podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      annotations:
        {{- include "outrigger-sidecar.annotations" $outrigger | nindent 8 }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ add .Values.shutdown.maxDelaySeconds 10 }}
      {{- range $field := list "imagePullSecrets" "serviceAccountName" "priorityClassName" "nodeSelector" "tolerations" "affinity" "topologySpreadConstraints" }}
      {{- with index $.Values $field }}
      {{- toYaml (dict $field .) | nindent 6 }}
      {{- end }}
      {{- end }}
      {{- with .Values.podSecurityContext }}
      securityContext:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- if not .Values.topologySpreadConstraints }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "outrigger.selector" . | nindent 14 }}
      {{- end }}
      containers:
        {{- include "outrigger-sidecar.container" $outrigger | nindent 8 }}
      {{- with include "outrigger-sidecar.volumes" $outrigger | trim }}
      volumes:
        {{- . | nindent 8 }}
      {{- end }}
