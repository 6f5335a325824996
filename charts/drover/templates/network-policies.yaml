{{- $policy := .Values.networkPolicy | default dict }}
{{- if ($policy.ingress).enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "drover.name" . }}-ingress
  namespace: {{ .Release.Namespace }}
  labels: {{- include "drover.labels" . | nindent 4 }}
spec:
  podSelector: {{- include "drover.allOperatorPods" . | nindent 4 }}
  policyTypes: [Ingress]
  {{- /* A rule with no peers would let everyone in. */}}
  {{- with $policy.scrapers }}
  ingress:
    - ports: [{ port: 9751, protocol: TCP }]
      from: {{- toYaml . | nindent 8 }}
  {{- end }}
{{- end }}
{{- if ($policy.egress).enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "drover.name" . }}-egress
  namespace: {{ .Release.Namespace }}
  labels: {{- include "drover.labels" . | nindent 4 }}
spec:
  podSelector: {{- include "drover.allOperatorPods" . | nindent 4 }}
  policyTypes: [Egress]
  egress:
    - ports: [{ port: 53, protocol: UDP }, { port: 53, protocol: TCP }]
      {{- with $policy.egress.dnsServers }}
      to: {{- toYaml . | nindent 8 }}
      {{- end }}
    - ports:
        {{- range $policy.egress.apiServerPorts | default (list 443 6443) }}
        - { port: {{ . }}, protocol: TCP }
        {{- end }}
      {{- with $policy.egress.apiServers }}
      to: {{- toYaml . | nindent 8 }}
      {{- end }}
    - ports: [{ port: 9750, protocol: TCP }]
      to:
        {{- range include "drover.namespaces" . | fromJsonArray }}
        - podSelector: {{- include "drover.workerPods" $ | nindent 12 }}
          namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: {{ quote . }} }
        {{- else }}
        - podSelector: {{- include "drover.workerPods" . | nindent 12 }}
          namespaceSelector: {}
        {{- end }}
    {{- with $policy.egress.rules }}{{ toYaml . | nindent 4 }}{{ end }}
{{- end }}
{{- range $policy.workerNamespaces }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "drover.name" $ }}-workers
  namespace: {{ quote . }}
  labels: {{- include "drover.labels" $ | nindent 4 }}
spec:
  podSelector: {{- include "drover.workerPods" $ | nindent 4 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: 9750, protocol: TCP }]
      from:
        - podSelector: {{- include "drover.allOperatorPods" $ | nindent 12 }}
          namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: {{ quote $.Release.Namespace }} }
        {{- with $policy.scrapers }}{{ toYaml . | nindent 8 }}{{ end }}
{{- end }}
