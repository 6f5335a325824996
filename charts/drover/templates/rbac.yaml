apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "drover.name" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "drover.labels" . | nindent 4 }}
  {{- with (.Values.serviceAccount).annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
{{- /* A Role in each namespace, or with none a ClusterRole. */}}
{{- range $namespace := include "drover.namespaces" . | fromJsonArray | default (list "") }}
{{- $role := empty $namespace | ternary "ClusterRole" "Role" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $role }}
metadata:
  name: {{ include "drover.name" $ }}
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- include "drover.labels" $ | nindent 4 }}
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
  # For spec.disruptionBudget, and to remove the budget with the field.
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [get, list, watch, create, patch, delete]
  # Only those that a group names are read.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get]
  # Annotations say which pod to remove first, and have the kubelet deliver a live edit.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch, patch]
  {{- if ne (toString $.Values.rbac.dryRunPods) "false" }}
  # Only for dry runs.
  - apiGroups: [""]
    resources: [pods]
    verbs: [create]
  {{- end }}
  # For a worker that is stuck, or whose handler has asked to be replaced.
  - apiGroups: [""]
    resources: [pods/eviction]
    verbs: [create]
  {{- if ne (toString $.Values.rbac.portForward) "false" }}
  # For a worker that cannot be reached directly. A WebSocket needs get, and from Kubernetes 1.35 create too.
  - apiGroups: [""]
    resources: [pods/portforward]
    verbs: [get, create]
  {{- end }}
  {{- if $.Values.rbac.scaleWorkloads }}
  # For spec.scaleTargetRef. Only a workload with the label drover.dev/scaled-by is scaled.
  - apiGroups: [apps]
    resources: [deployments/scale, statefulsets/scale]
    verbs: [patch]
  - apiGroups: [apps]
    resources: [statefulsets]
    verbs: [get, list, watch]
  # To leave alone a workload that one of these scales.
  - apiGroups: [autoscaling]
    resources: [horizontalpodautoscalers]
    verbs: [list]
  - apiGroups: [keda.sh]
    resources: [scaledobjects]
    verbs: [list]
  {{- end }}
  - apiGroups: [""]
    resources: [events]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $role }}Binding
metadata:
  name: {{ include "drover.name" $ }}
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- include "drover.labels" $ | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $role }}
  name: {{ include "drover.name" $ }}
subjects:
  - kind: ServiceAccount
    name: {{ include "drover.name" $ }}
    namespace: {{ $.Release.Namespace }}
{{- end }}
