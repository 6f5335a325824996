# One image runs the operator and the workers.
image:
  repository: drover
  # The chart's appVersion if empty.
  tag: ''
  # Pins the image, in place of the tag: sha256:...
  digest: ''
  pullPolicy: IfNotPresent

# As in a pod: [{name: ...}]. Workers use them too, so each must also exist in every group's namespace.
imagePullSecrets: []

# One replica leads, and the others stand by. Workers go on while there is none.
replicaCount: 2

# More operators, each with replicaCount replicas, for more groups than one can hold. The shard b runs the groups
# with the label drover.dev/shard: b, and the default operator runs all that no shard does.
shards: []

# Run the groups of these namespaces only, with Roles and no ClusterRole; all namespaces if empty. Each must exist.
# The CRD is still cluster-wide: have an admin install it, and set crds.enabled to false.
watchNamespaces: []
# One more such namespace, in which the chart makes no Roles for users.
watchNamespace: ''

# A pod template for the workers of all groups. Each group's own template is merged over it, and a change
# replaces the workers. For example: {spec: {nodeSelector: {pool: batch}, containers: [{name: worker, env: [...]}]}}
workerTemplate: {}

# Have the workers of all groups export spans. This adds OTEL_ variables to workerTemplate, so those that it or a
# group's template sets win, and a change replaces the workers.
tracing:
  # A collector's address for OTLP over HTTP, such as http://collector.tracing:4318. Tracing is off if empty.
  endpoint: ''
  # The share of new traces to keep, from 0 to 1. A message that comes with a trace keeps its sender's choice.
  sampleRatio: 1

# The image in which a Python handler runs, unless its group names one.
pythonImage: docker.io/library/python:3.13-slim

# How the worker comes into a group's own image. initContainer copies it, and works on any cluster.
# imageVolume mounts it, which is quicker. That needs Kubernetes 1.35, and containerd 2.1 or CRI-O on every node.
workerDelivery: initContainer

# Who chooses the workers' user and group: fixed makes both 1000, and assigned leaves them to the cluster.
# With auto, the operator takes assigned on OpenShift, and fixed elsewhere.
workerUserIds: auto

# Let groups use spec.connection. With it, a group's author can send any Secret of the namespace to an address
# of their choice, as anyone who may create a pod there can. If false, such a group is refused.
allowConnection: true

# The MSK brokers at which the operator may log in with its own AWS role, for any group that asks.
# A * stands for part of a label, as in *.shop.abc123.c2.kafka.eu-west-1.amazonaws.com.
awsRoleHosts: []

# The SQS queues that the operator may count and declare with its own AWS role, for groups that have no keys.
# Each is NAMESPACE/QUEUE, or NAMESPACE/ACCOUNT/QUEUE for a source that sets account. A * stands for part of
# a queue's name, as in shop/shop-*.
awsRoleQueues: []

crds:
  # Install and upgrade the CRD with the chart. Uninstalling leaves it, and so every group.
  enabled: true

rbac:
  # Let the built-in view role read groups, and the edit and admin roles change them.
  # A Role cannot join those, so each of watchNamespaces gets the Roles drover-view and drover-edit, for you to bind.
  aggregate: true
  # Let the operator ask a worker through the API server, where a mesh or a NetworkPolicy blocks the direct way.
  # Without it, such a group scales on its depth alone.
  portForward: true
  # Let the operator ask, with a dry run, whether a worker would be admitted, so that a refusal shows while a group
  # has no workers. RBAC cannot limit this right to dry runs. Turn it off where only controllers may create pods.
  dryRunPods: true
  # Let a group with scaleTargetRef scale a Deployment or StatefulSet of its namespace, if that has the label
  # drover.dev/scaled-by with the group's name.
  scaleWorkloads: false
  # Who may read the operator's Lease, by which drover status tells that the operator runs.
  # These are the subjects of a RoleBinding, such as {kind: Group, name: "system:authenticated"}.
  leaseReaders: []

serviceAccount:
  # Such as eks.amazonaws.com/role-arn.
  annotations: {}

# Added to every object of the release but the CRD, and to the operator's pods.
commonLabels: {}

# One of trace, debug, info, warn, error.
logLevel: info

# These apply to the operator's pods. For workers, use workerTemplate or a group's template.
resources:
  requests: { cpu: 50m, memory: 128Mi }
  limits: { memory: 512Mi }
podAnnotations: {}
podLabels: {}
priorityClassName: ''
nodeSelector: {}
tolerations: []
# If empty, the replicas prefer different nodes.
affinity: {}
# One with no labelSelector selects the operator's pods.
topologySpreadConstraints: []
# These two are merged over settings that meet the restricted Pod Security level, with a read-only root.
podSecurityContext: {}
securityContext: {}
# As in a container: [{name: ..., value: ...}]
extraEnv: []
extraVolumes: []
extraVolumeMounts: []

podDisruptionBudget:
  # Let a node drain evict only one of the operator's replicas at a time.
  enabled: false

# Scrape the operator and the workers. Needs the Prometheus Operator.
podMonitor:
  enabled: false
  # Those that your Prometheus selects PodMonitors by, such as {release: kube-prometheus-stack}.
  labels: {}
  # A worker that comes and goes between two scrapes is never seen.
  interval: 15s

# The alerts in files/alerts.yaml. Needs the Prometheus Operator.
prometheusRule:
  enabled: false
  # Those that your Prometheus selects rules by.
  labels: {}
  # Added to every alert, for routing.
  alertLabels: {}
  # The names of alerts to leave out.
  disabled: []
  # Matches the operator's series, if something other than podMonitor scrapes it: job="drover"
  operatorSelector: ''

# A ConfigMap with files/dashboard.json, for Grafana's sidecar to load.
dashboard:
  enabled: false
  # Where the sidecar looks; the release's namespace if empty.
  namespace: ''
  labels: { grafana_dashboard: '1' }
  annotations: {}

# A peer is as in a NetworkPolicy: {namespaceSelector, podSelector} or {ipBlock}.
networkPolicy:
  # The peers that may read metrics wherever ingress is limited, such as Prometheus.
  scrapers: []
  ingress:
    # Let only the scrapers reach the operator. The kubelet's probes always pass.
    enabled: false
  egress:
    # Let the operator reach only DNS, the API server, the workers' port 9750, and what rules allow.
    enabled: false
    # Egress rules for your brokers, with every address that Kafka or NATS advertises:
    # [{to: [{ipBlock: {cidr: 10.1.0.0/24}}], ports: [{port: 5672}]}]
    rules: []
    # Peers. If empty, port 53 is open to every address.
    dnsServers: []
    # Peers, from `kubectl get endpointslice kubernetes -n default`. If empty, the ports are open to every address.
    apiServers: []
    apiServerPorts: [443, 6443]
  # In these namespaces, let only the operator and the scrapers reach the workers' pods, and only on port 9750.
  workerNamespaces: []
