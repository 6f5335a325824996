apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "drover.name" . }}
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
      labels:
        {{- include "drover.labels" . | nindent 8 }}
        {{- with .Values.podLabels }}{{ toYaml . | nindent 8 }}{{ end }}
      {{- with .Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "drover.name" . }}
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: operator
          image: {{ include "drover.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - operator
            - --lease={{ .Release.Namespace }}/{{ include "drover.name" . }}
            {{- with .Values.watchNamespace }}
            - --namespace={{ . }}
            {{- end }}
            - {{ printf "--worker-image=%s" (include "drover.image" .) | quote }}
            - --worker-image-pull-policy={{ .Values.image.pullPolicy }}
            {{- range .Values.imagePullSecrets }}
            - {{ printf "--worker-image-pull-secrets=%s" .name | quote }}
            {{- end }}
          env:
            - name: DROVER_LOG_LEVEL
              value: {{ .Values.logLevel }}
            # Name lookups share these threads, and one that hangs keeps its thread.
            - name: UV_THREADPOOL_SIZE
              value: "32"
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
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          resources: {{- toYaml .Values.resources | nindent 12 }}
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
