{{- if (.Values.podMonitor).enabled }}
{{- $labels := include "drover.labelsWith" (list . .Values.podMonitor.labels) }}
{{- $interval := .Values.podMonitor.interval | default "15s" }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "drover.name" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- $labels | nindent 4 }}
spec:
  selector: {{- include "drover.allOperatorPods" . | nindent 4 }}
  podMetricsEndpoints:
    - port: health
      interval: {{ $interval }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "drover.name" . }}-workers
  namespace: {{ .Release.Namespace }}
  labels: {{- $labels | nindent 4 }}
spec:
  namespaceSelector:
    {{- with include "drover.namespaces" . | fromJsonArray }}
    matchNames: {{ toJson . }}
    {{- else }}
    any: true
    {{- end }}
  selector: {{- include "drover.workerPods" . | nindent 4 }}
  # A worker's image is its owner's choice. It must not flood Prometheus, or speak for the operator or another group.
  sampleLimit: 500
  podMetricsEndpoints:
    - port: drover
      interval: {{ $interval }}
      relabelings:
        - { action: replace, sourceLabels: [__meta_kubernetes_pod_label_drover_dev_group], targetLabel: consumer_group }
        - { action: replace, sourceLabels: [__meta_kubernetes_namespace], targetLabel: consumer_group_namespace }
      metricRelabelings:
        - { action: keep, sourceLabels: [__name__], regex: drover_worker_.+ }
        - { action: labeldrop, regex: exported_consumer_group.* }
{{- end }}
