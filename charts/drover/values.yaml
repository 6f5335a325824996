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

# Run the groups of this namespace only, with Roles and no ClusterRole; all namespaces if empty.
# The CRD is still cluster-wide: have an admin install it, and set crds.enabled to false.
# rbac.aggregate has no effect then, so give users their rights to groups with a Role of your own.
watchNamespace: ''

crds:
  # Install and upgrade the CRD with the chart. Uninstalling leaves it, and so every group.
  enabled: true

rbac:
  # Let the built-in view role read groups, and the edit and admin roles change them.
  aggregate: true

# One of trace, debug, info, warn, error.
logLevel: info

# These apply to the operator's pods. A group's template sets them for its workers.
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
