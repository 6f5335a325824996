{{- if and .Values.rbac.aggregate (not .Values.watchNamespace) }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "drover.name" . }}-view
  labels:
    {{- include "drover.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [drover.dev]
    resources: [consumergroups, consumergroups/status, consumergroups/scale]
    verbs: [get, list, watch]
---
# Writing a group amounts to creating pods, which the edit role allows already.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "drover.name" . }}-edit
  labels:
    {{- include "drover.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [drover.dev]
    resources: [consumergroups]
    verbs: [create, update, patch, delete, deletecollection]
  - apiGroups: [drover.dev]
    resources: [consumergroups/scale]
    verbs: [update, patch]
{{- end }}
