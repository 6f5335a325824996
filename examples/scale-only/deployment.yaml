# Build and push the Dockerfile beside this file first, and name your image below.
# It has no replicas field, so that applying it again leaves its size alone.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: resizer
  labels:
    drover.dev/scaled-by: resizer # The one group that may scale it.
spec:
  selector:
    matchLabels: { app: resizer }
  template:
    metadata:
      labels: { app: resizer }
    spec:
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: resizer
          image: resizer:1
          env:
            - name: AMQP_URL
              valueFrom:
                secretKeyRef: { name: broker, key: url }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
