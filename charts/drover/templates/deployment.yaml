{{- range $shard := include "drover.shards" . | fromJsonArray }}
{{- with $context := set (omit $ "shard") "shard" $shard }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "drover.operatorName" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "drover.labels" . | nindent 4 }}
spec:
  {{- /* An upgrade with --reuse-values has no defaults for new values, here and in the other templates. */}}
  replicas: {{ hasKey .Values "replicaCount" | ternary .Values.replicaCount 2 }}
  # Only the holder of the Lease acts, so a new replica can stand by before an old one goes.
  strategy:
    type: RollingUpdate
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: {{- include "drover.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "drover.labelsWith" (list . .Values.podLabels) | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "drover.name" . }}
      enableServiceLinks: false
      {{- /* The user is the image's, or the one that the cluster assigns. */}}
      {{- $ofPod := "{runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}" }}
      securityContext: {{- include "drover.mergedOver" (list .Values.podSecurityContext $ofPod) | nindent 8 }}
      containers:
        - name: operator
          image: {{ include "drover.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - operator
            - --lease={{ .Release.Namespace }}/{{ include "drover.operatorName" . }}
            {{- if $shard }}
            - --shard={{ $shard }}
            {{- else }}
            {{- range include "drover.shards" $ | fromJsonArray | rest }}
            - --except-shards={{ . }}
            {{- end }}
            {{- end }}
            {{- range include "drover.namespaces" . | fromJsonArray }}
            - --namespace={{ . }}
            {{- end }}
            - {{ printf "--worker-image=%s" (include "drover.image" .) | quote }}
            - --worker-image-pull-policy={{ .Values.image.pullPolicy }}
            {{- range .Values.imagePullSecrets }}
            - {{ printf "--worker-image-pull-secrets=%s" .name | quote }}
            {{- end }}
            {{- with include "drover.workerTemplate" . }}
            {{- /* The kubelet would expand a $(NAME) that is meant for the workers. */}}
            - {{ printf "--worker-template=%s" (replace "$" "$$" .) | quote }}
            {{- end }}
            {{- if ne (.Values.workerUserIds | default "auto") "auto" }}
            - --worker-user-ids={{ .Values.workerUserIds }}
            {{- end }}
            {{- /* Only where they differ from the operator's own, since image.tag may name an earlier release. */}}
            {{- if ne (.Values.workerDelivery | default "initContainer") "initContainer" }}
            - --worker-delivery={{ .Values.workerDelivery }}
            {{- end }}
            {{- if not (has .Values.pythonImage (list nil "docker.io/library/python:3.13-slim")) }}
            - {{ printf "--python-image=%s" .Values.pythonImage | quote }}
            {{- end }}
            {{- range .Values.awsRoleHosts }}
            - {{ printf "--aws-role-hosts=%s" . | quote }}
            {{- end }}
            {{- range .Values.awsRoleQueues }}
            - {{ printf "--aws-role-queues=%s" . | quote }}
            {{- end }}
            {{- if eq (toString .Values.allowConnection) "false" }}
            - --forbid-connection
            {{- end }}
            {{- if .Values.rbac.scaleWorkloads }}
            - --scale-workloads
            {{- end }}
          env:
            {{- /* Name lookups share the thread pool, and one that hangs keeps its thread. */}}
            {{- $env := dict "DROVER_LOG_LEVEL" .Values.logLevel "UV_THREADPOOL_SIZE" "32" }}
            {{- range .Values.extraEnv }}{{ $env = omit $env .name }}{{ end }}
            {{- range $name, $value := $env }}
            - name: {{ $name }}
              value: {{ quote $value }}
            {{- end }}
            {{- with .Values.extraEnv }}{{ toYaml . | nindent 12 }}{{ end }}
          terminationMessagePolicy: FallbackToLogsOnError
          ports:
            # Also serves /metrics.
            - name: health
              containerPort: 9751
          readinessProbe:
            httpGet: { path: /readyz, port: health }
            periodSeconds: 2
            timeoutSeconds: 3
          livenessProbe:
            httpGet: { path: /healthz, port: health }
            initialDelaySeconds: 10
            timeoutSeconds: 5
          {{- $ofContainer := "{allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}" }}
          securityContext: {{- include "drover.mergedOver" (list .Values.securityContext $ofContainer) | nindent 12 }}
          resources: {{- toYaml .Values.resources | nindent 12 }}
          {{- with .Values.extraVolumeMounts }}
          volumeMounts: {{- toYaml . | nindent 12 }}
          {{- end }}
      {{- with .Values.extraVolumes }}
      volumes: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.topologySpreadConstraints }}
      topologySpreadConstraints:
        {{- range . }}
        {{- $selector := .labelSelector | default (include "drover.operatorPods" $context | fromYaml) }}
        - {{- merge (dict "labelSelector" $selector) . | toYaml | nindent 10 }}
        {{- end }}
      {{- end }}
      {{- range $name := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
      {{- with get $.Values $name }}
      {{ $name }}: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- end }}
      {{- if not .Values.affinity }}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector: {{- include "drover.operatorPods" . | nindent 18 }}
      {{- end }}
{{- end }}
{{- end }}
