{{- if (.Values.prometheusRule).enabled }}
{{- $values := .Values.prometheusRule }}
{{- /* The Prometheus Operator names a job after its PodMonitor. */}}
{{- $operator := $values.operatorSelector | default (printf "job=\"%s/%s\"" .Release.Namespace (include "drover.name" .)) }}
{{- $groups := printf "consumer_group_namespace=~%q" (include "drover.namespaces" . | fromJsonArray | join "|" | default ".+") }}
{{- $rules := list }}
{{- range .Files.Get "files/alerts.yaml" | fromYamlArray }}
{{- if not (has .alert ($values.disabled | default list)) }}
{{- $alert := . }}
{{- /* An alert on the operator itself is made for each shard, so that a healthy one hides no other. */}}
{{- $isByShard := and (include "drover.shards" $ | fromJsonArray | rest) (contains "$operator" .expr) }}
{{- range $shard := empty $isByShard | ternary (list "") (include "drover.shards" $ | fromJsonArray) }}
{{- $matchers := empty $isByShard | ternary $operator (printf "%s, operator_shard=%q" $operator $shard) }}
{{- $labels := merge (dict) ($values.alertLabels | default dict) $alert.labels }}
{{- $rule := deepCopy $alert }}
{{- if $shard }}{{ $_ := set $labels "operator_shard" $shard }}{{ end }}
{{- if $isByShard }}
{{- $whose := empty $shard | ternary "the default shard" (printf "the shard %s" $shard) }}
{{- $_ := set $rule.annotations "summary" (printf "In %s: %s" $whose $rule.annotations.summary) }}
{{- end }}
{{- $_ := set $rule "expr" ($rule.expr | replace "$operator" $matchers | replace "$groups" $groups) }}
{{- $rules = append $rules (set $rule "labels" $labels) }}
{{- end }}
{{- end }}
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "drover.name" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "drover.labelsWith" (list . $values.labels) | nindent 4 }}
spec:
  groups:
    - name: drover
      rules: {{- toYaml $rules | nindent 8 }}
{{- end }}
