{{- define "blobweave.monitoring" -}}
name: blobweave
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- $own := dict "app.kubernetes.io/name" "blobweave" "app.kubernetes.io/component" "monitoring" }}
  {{- toYaml (merge (dict) (.Values.monitoring.labels | default dict) $own) | nindent 2 }}
{{- end }}

{{- if .Values.monitoring.podMonitor }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "blobweave.monitoring" . | nindent 2 }}
spec:
  namespaceSelector: {any: true}
  selector:
    matchLabels: {app.kubernetes.io/name: blobweave}
  podMetricsEndpoints:
    - port: metrics
      relabelings:
        - {targetLabel: job, replacement: blobweave}
        - sourceLabels: [__meta_kubernetes_namespace, __meta_kubernetes_pod_label_blobweave_io_cluster]
          regex: (.+);(.+)
          targetLabel: blobcluster
          replacement: $1/$2
{{- end }}

{{- if .Values.monitoring.rules }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "blobweave.monitoring" . | nindent 2 }}
spec:
  {{- .Files.Get "monitoring/alerts.yaml" | nindent 2 }}
{{- end }}

{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "blobweave.monitoring" . | nindent 2 }}
    grafana_dashboard: "1"
data:
  blobweave.json: {{ .Files.Get "monitoring/dashboard.json" | quote }}
{{- end }}
