{{- define "drover.name" -}}
{{- if contains "drover" .Release.Name }}{{ .Release.Name }}{{ else }}{{ .Release.Name }}-drover{{ end }}
{{- end }}

{{- define "drover.selector" -}}
app.kubernetes.io/name: drover
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "drover.labels" -}}
{{ include "drover.selector" . }}
app.kubernetes.io/component: operator
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "drover.image" -}}
{{- with .Values.image }}
{{- if .digest }}{{ .repository }}@{{ .digest }}{{ else }}{{ .repository }}:{{ .tag | default $.Chart.AppVersion }}{{ end }}
{{- end }}
{{- end }}

{{/* The operator's pods. A worker of a group named drover has the same name label. */}}
{{- define "drover.operatorPods" -}}
matchLabels:
  {{- include "drover.selector" . | nindent 2 }}
  app.kubernetes.io/component: operator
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
