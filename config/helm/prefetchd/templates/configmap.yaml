apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ .Release.Name }}
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "prefetchd.labels" . | nindent 4 }}
data:
  prefetchd.toml: {{ .Values.config | quote }}
  chart.toml: |
    metrics.listen = "[::]:{{ .Values.metricsPort }}"
    import.directories = ["/profiles"]
