{{/* The variables that the value tracing stands for, as a YAML list. Every OpenTelemetry SDK reads them. */}}
{{- define "drover.tracingEnv" -}}
{{- with (.Values.tracing).endpoint }}
{{- if not (regexMatch "^https?://[^\\s/@]+(/\\S*)?$" .) }}
  {{- fail "tracing.endpoint must be the collector's address for OTLP over HTTP, such as http://collector.tracing:4318. Put a login in OTEL_EXPORTER_OTLP_HEADERS, in workerTemplate" }}
{{- end }}
{{- if regexMatch "/v1/traces/?$" . }}
  {{- fail "tracing.endpoint must not end in /v1/traces, which the workers add" }}
{{- end }}
- { name: OTEL_EXPORTER_OTLP_ENDPOINT, value: {{ quote . }} }
{{- /* It can be 0, and --set gives a fraction as text. */}}
{{- $ratio := toString $.Values.tracing.sampleRatio }}
{{- if not (has $ratio (list "1" "<nil>")) }}
- { name: OTEL_TRACES_SAMPLER, value: parentbased_traceidratio }
- { name: OTEL_TRACES_SAMPLER_ARG, value: {{ quote $ratio }} }
{{- end }}
- name: DROVER_NAMESPACE
  valueFrom: { fieldRef: { apiVersion: v1, fieldPath: metadata.namespace } }
- name: OTEL_RESOURCE_ATTRIBUTES
  value: k8s.namespace.name=$(DROVER_NAMESPACE),k8s.pod.name=$(DROVER_WORKER_ID)
{{- end }}
{{- end }}

{{/* workerTemplate as JSON, with those of them that it does not set. They go last, so that they can refer to its own. */}}
{{- define "drover.workerTemplate" -}}
{{- $template := deepCopy (.Values.workerTemplate | default dict) }}
{{- if $template }}{{ include "drover.checkWorkerTemplate" . }}{{ end }}
{{- with include "drover.tracingEnv" . | fromYamlArray }}
  {{- $spec := $template.spec | default dict }}
  {{- $worker := dict }}
  {{- range $spec.containers }}{{ if eq (toString .name) "worker" }}{{ $worker = . }}{{ end }}{{ end }}
  {{- if not $worker }}
    {{- $_ := set $worker "name" "worker" }}
    {{- $_ := set $spec "containers" (append ($spec.containers | default list) $worker) }}
  {{- end }}
  {{- $env := $worker.env | default list }}
  {{- $own := dict }}
  {{- range $env }}{{ $_ := set $own (toString .name) true }}{{ end }}
  {{- range . }}{{ if not (hasKey $own .name) }}{{ $env = append $env . }}{{ end }}{{ end }}
  {{- $_ := set $worker "env" $env }}
  {{- $_ := set $template "spec" $spec }}
{{- end }}
{{- with $template }}{{ toJson . }}{{ end }}
{{- end }}
