{{- $role := empty .Values.watchNamespace | ternary "ClusterRole" "Role" -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "drover.name" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "drover.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $role }}
metadata:
  name: {{ include "drover.name" . }}
  {{- with .Values.watchNamespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- include "drover.labels" . | nindent 4 }}
rules:
  - apiGroups: [drover.dev]
    resources: [consumergroups]
    verbs: [list, watch]
  - apiGroups: [drover.dev]
    resources: [consumergroups/status]
    verbs: [patch]
  # Kubernetes itself deletes these with their group.
  - apiGroups: [apps]
    resources: [deployments]
    verbs: [get, list, watch, create, patch]
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, list, watch, create, patch]
  # Only those that a group names are read.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get]
  # Annotations say which pod to remove first, and have the kubelet deliver a live edit.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch, patch]
  # For a worker that is stuck, or whose handler has asked to be replaced.
  - apiGroups: [""]
    resources: [pods/eviction]
    verbs: [create]
  - apiGroups: [""]
    resources: [events]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $role }}Binding
metadata:
  name: {{ include "drover.name" . }}
  {{- with .Values.watchNamespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- include "drover.labels" . | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $role }}
  name: {{ include "drover.name" . }}
subjects:
  - kind: ServiceAccount
    name: {{ include "drover.name" . }}
    namespace: {{ .Release.Namespace }}
