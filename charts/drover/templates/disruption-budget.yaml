{{- if (.Values.podDisruptionBudget).enabled }}
{{- range $shard := include "drover.shards" . | fromJsonArray }}
{{- with set (omit $ "shard") "shard" $shard }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "drover.operatorName" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "drover.labels" . | nindent 4 }}
spec:
  # Neither a single replica nor a broken one may hold up a node's drain.
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector: {{- include "drover.operatorPods" . | nindent 4 }}
{{- end }}
{{- end }}
{{- end }}
