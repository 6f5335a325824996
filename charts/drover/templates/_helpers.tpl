{{- define "drover.name" -}}
{{- if contains "drover" .Release.Name }}{{ .Release.Name }}{{ else }}{{ .Release.Name }}-drover{{ end }}
{{- end }}

{{/* That of an operator's Deployment and Lease. This and the labels below take a context that may have .shard. */}}
{{- define "drover.operatorName" -}}
{{- include "drover.name" . }}{{ with .shard }}-shard-{{ . }}{{ end }}
{{- end }}

{{/* The shards as a JSON list, with "" for the default one. Helm reads --set shards={} as [""]. */}}
{{- define "drover.shards" -}}
{{- prepend (.Values.shards | default list | compact) "" | toJson }}
{{- end }}

{{- define "drover.leaseNames" -}}
{{- include "drover.name" . }}{{ range include "drover.shards" . | fromJsonArray | rest }}, {{ include "drover.name" $ }}-shard-{{ . }}{{ end }}
{{- end }}

{{/* The default operator's selector cannot change, so a shard has another name. */}}
{{- define "drover.selector" -}}
app.kubernetes.io/name: drover{{ with .shard }}-shard
drover.dev/shard: {{ quote . }}{{ end }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "drover.ownLabels" -}}
{{ include "drover.selector" . }}
app.kubernetes.io/component: operator
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "drover.labels" -}}
{{- merge (include "drover.ownLabels" . | fromYaml) (.Values.commonLabels | default dict) | toYaml }}
{{- end }}

{{/* The namespaces that the operator is limited to, as a JSON list. With none, it watches all. */}}
{{- define "drover.namespaces" -}}
{{- prepend (.Values.watchNamespaces | default list) .Values.watchNamespace | compact | uniq | toJson }}
{{- end }}

{{/* Takes a user's value and the chart's own YAML, and merges the first over the second. */}}
{{- define "drover.mergedOver" -}}
{{- mergeOverwrite (last . | fromYaml) (first . | default dict) | toYaml }}
{{- end }}

{{- define "drover.image" -}}
{{- with .Values.image }}
{{- if .digest }}{{ .repository }}@{{ .digest }}{{ else }}{{ .repository }}:{{ .tag | default $.Chart.AppVersion }}{{ end }}
{{- end }}
{{- end }}

{{/* One shard's pods. A worker of a group named drover has the same name label. */}}
{{- define "drover.operatorPods" -}}
matchLabels:
  {{- include "drover.selector" . | nindent 2 }}
  app.kubernetes.io/component: operator
{{- end }}

{{- define "drover.allOperatorPods" -}}
{{- if include "drover.shards" . | fromJsonArray | rest -}}
matchLabels:
  app.kubernetes.io/instance: {{ .Release.Name | quote }}
  app.kubernetes.io/component: operator
matchExpressions:
  - { key: app.kubernetes.io/name, operator: In, values: [drover, drover-shard] }
{{- else }}{{ include "drover.operatorPods" . }}{{ end }}
{{- end }}

{{- define "drover.workerPods" -}}
matchLabels:
  app.kubernetes.io/managed-by: drover
matchExpressions:
  - { key: drover.dev/group, operator: Exists }
{{- end }}

{{/* Takes the root context and a user's labels. Merged, since a key that came twice would be an error. */}}
{{- define "drover.labelsWith" -}}
{{- merge (dict) (index . 1 | default dict) (include "drover.labels" (first .) | fromYaml) | toYaml }}
{{- end }}
