# The chart puts label matchers in place of $operator and $groups, so that a release alerts only on what it runs.
# A group's series are taken by its labels alone, since the others change with the leader.

- alert: DroverNoLeader
  expr: absent(drover_leader{$operator} == 1)
  for: 5m
  labels: { severity: critical }
  annotations:
    summary: No Drover operator leads, so no group scales or wakes.
    description: Check the operator's pods, their logs and their Lease, and that Prometheus scrapes them.

- alert: DroverReconcileErrors
  expr: |
    sum by (job) (rate(drover_reconciles_total{$operator, result="error"}[10m]))
      / sum by (job) (rate(drover_reconciles_total{$operator}[10m])) > 0.1
  for: 15m
  labels: { severity: warning }
  annotations:
    summary: '{{ $value | humanizePercentage }} of the reconciles of Drover fail.'
    description: The leader's log has the errors. Check the API server, and the operator's rights.

- alert: DroverNamespaceUnwatched
  expr: max by (consumer_group_namespace) (drover_namespace_up{$operator}) == 0
  for: 5m
  labels: { severity: warning }
  annotations:
    summary: Drover cannot watch the namespace {{ $labels.consumer_group_namespace }}, so no group there scales or wakes.
    description: Restore its Role with helm upgrade. If the namespace is gone, take it out of watchNamespaces.

- alert: DroverSourceUnreadable
  expr: max by (consumer_group_namespace, consumer_group) (drover_group_source_up{$groups}) == 0
  for: 5m
  labels: { severity: warning }
  annotations:
    summary: The source of {{ $labels.consumer_group_namespace }}/{{ $labels.consumer_group }} cannot be read.
    description: The group does not follow its backlog. kubectl describe cg gives the cause and the cure.

- alert: DroverHandlerFailing
  expr: max by (consumer_group_namespace, consumer_group) (drover_group_problem{$groups, reason="HandlerFailing"}) > 0
  for: 5m
  labels: { severity: warning }
  annotations:
    summary: Nearly every message of {{ $labels.consumer_group_namespace }}/{{ $labels.consumer_group }} fails.
    description: The handler, or something that it depends on, is down. drover status gives the error.

- alert: DroverGroupNotReady
  expr: |
    max by (consumer_group_namespace, consumer_group) (drover_group_ready{$groups}) == 0
      unless max by (consumer_group_namespace, consumer_group) (drover_group_source_up{$groups}) == 0
      unless max by (consumer_group_namespace, consumer_group) (drover_group_rolled_back{$groups})
      unless max by (consumer_group_namespace, consumer_group) (drover_group_problem{$groups, reason="HandlerFailing"})
  for: 15m
  labels: { severity: warning }
  annotations:
    summary: '{{ $labels.consumer_group_namespace }}/{{ $labels.consumer_group }} is not ready.'
    description: kubectl describe cg gives the cause and the cure.

# A group that grows is always a few workers behind, and a canary may take the place of one.
- alert: DroverWorkersMissing
  expr: |
    max by (consumer_group_namespace, consumer_group) (max_over_time(drover_group_ready_replicas{$groups}[5m]))
      < min by (consumer_group_namespace, consumer_group) (min_over_time(drover_group_desired_replicas{$groups}[5m]))
      and max by (consumer_group_namespace, consumer_group) (drover_group_ready{$groups}) == 1
      unless max by (consumer_group_namespace, consumer_group) (drover_group_rollout{$groups})
  for: 15m
  labels: { severity: warning }
  annotations:
    summary: '{{ $labels.consumer_group_namespace }}/{{ $labels.consumer_group }} has fewer ready workers than it needs.'
    description: Its pods may find no node, or be slow to start. kubectl describe pod says why.

- alert: DroverRolledBack
  expr: max by (consumer_group_namespace, consumer_group, revision) (drover_group_rolled_back{$groups}) > 0
  labels: { severity: warning }
  annotations:
    summary: Revision {{ $labels.revision }} of {{ $labels.consumer_group_namespace }}/{{ $labels.consumer_group }} has been rolled back.
    description: The group runs its stable revision until the spec is reverted or mended. drover rollout status {{ $labels.consumer_group }} -n {{ $labels.consumer_group_namespace }} says why.

- alert: DroverFailuresRising
  expr: max by (consumer_group_namespace, consumer_group, revision) (drover_group_failures_rising{$groups}) > 0
  for: 1m
  labels: { severity: warning }
  annotations:
    summary: Failures of {{ $labels.consumer_group_namespace }}/{{ $labels.consumer_group }} have risen sharply, on revision {{ $labels.revision }}.
    description: drover status gives the error. If the release is at fault, run drover rollout undo {{ $labels.consumer_group }} -n {{ $labels.consumer_group_namespace }}.

- alert: DroverGroupPinned
  expr: max by (consumer_group_namespace, consumer_group) (drover_group_pinned{$groups}) > 0
  for: 30m
  labels: { severity: info }
  annotations:
    summary: '{{ $labels.consumer_group_namespace }}/{{ $labels.consumer_group }} is pinned to a fixed size, and does not follow its backlog.'
    description: kubectl scale sets spec.replicas. Remove that field to turn scaling on again.

# It must hold for longer than the offset, or one burst would set it off. A paused group wants no workers.
- alert: DroverBacklogGrowing
  expr: |
    max by (consumer_group_namespace, consumer_group) (drover_group_waiting{$groups}) > 100
      > max by (consumer_group_namespace, consumer_group) (drover_group_waiting{$groups} offset 10m)
      and max by (consumer_group_namespace, consumer_group) (drover_group_desired_replicas{$groups}) > 0
  for: 20m
  labels: { severity: warning }
  annotations:
    summary: The backlog of {{ $labels.consumer_group_namespace }}/{{ $labels.consumer_group }} keeps growing.
    description: Messages arrive faster than they are handled. status.explanation says why the group has its size.

# More workers are no cure for what a limit holds back.
- alert: DroverAtMaxReplicas
  expr: |
    max by (consumer_group_namespace, consumer_group) (drover_group_desired_replicas{$groups})
      >= max by (consumer_group_namespace, consumer_group) (drover_group_max_replicas{$groups})
      and max by (consumer_group_namespace, consumer_group) (drover_group_waiting{$groups}) > 0
      unless max by (consumer_group_namespace, consumer_group) (drover_group_throttled{$groups}) > 0
  for: 30m
  labels: { severity: warning }
  annotations:
    summary: '{{ $labels.consumer_group_namespace }}/{{ $labels.consumer_group }} is at maxReplicas, and messages wait.'
    description: drover status says whether to raise scaling.maxReplicas or concurrency, or to mend the handler.

- alert: DroverDeadLettersRising
  expr: |
    max by (consumer_group_namespace, consumer_group) (drover_group_dead_letters{$groups})
      - min by (consumer_group_namespace, consumer_group) (min_over_time(drover_group_dead_letters{$groups}[15m])) > 0
  labels: { severity: warning }
  annotations:
    summary: '{{ $labels.consumer_group_namespace }}/{{ $labels.consumer_group }} has new dead letters.'
    description: Each one has its reason and its last error. Fix the cause, then replay them.

- alert: DroverFailuresHigh
  expr: |
    sum by (consumer_group_namespace, consumer_group) (rate(drover_worker_messages_total{$groups, outcome=~"retried|dead_lettered"}[5m]))
      / sum by (consumer_group_namespace, consumer_group) (rate(drover_worker_messages_total{$groups, outcome!="returned"}[5m])) > 0.25
  for: 15m
  labels: { severity: warning }
  annotations:
    summary: '{{ $value | humanizePercentage }} of the attempts of {{ $labels.consumer_group_namespace }}/{{ $labels.consumer_group }} fail.'
    description: The workers' logs have the errors.

# The crashes that single out one poison message stay in the range for less time than the alert has to hold.
- alert: DroverHandlerCrashing
  expr: sum by (consumer_group_namespace, consumer_group) (increase(drover_worker_handler_crashes_total{$groups}[10m])) > 0
  for: 30m
  labels: { severity: warning }
  annotations:
    summary: The handler of {{ $labels.consumer_group_namespace }}/{{ $labels.consumer_group }} keeps crashing.
    description: Its thread or its processes exit, hang or run out of memory. The workers' logs have the cause.

- alert: DroverMessageWaitingLong
  expr: |
    max by (consumer_group_namespace, consumer_group) (drover_group_oldest_waiting_seconds{$groups}) > 1800
      and max by (consumer_group_namespace, consumer_group) (drover_group_desired_replicas{$groups}) > 0
  for: 5m
  labels: { severity: warning }
  annotations:
    summary: A message of {{ $labels.consumer_group_namespace }}/{{ $labels.consumer_group }} has waited for {{ $value | humanizeDuration }}.
    description: drover status says what holds it up.

# One attempt that nears its timeout stays in the range for less time than the alert has to hold.
- alert: DroverAttemptsRunningLong
  expr: |
    max by (consumer_group_namespace, consumer_group) (max_over_time(drover_group_longest_running_seconds{$groups}[10m]))
      > 0.8 * max by (consumer_group_namespace, consumer_group) (drover_group_timeout_seconds{$groups})
  for: 15m
  labels: { severity: warning }
  annotations:
    summary: Attempts of {{ $labels.consumer_group_namespace }}/{{ $labels.consumer_group }} keep running until their timeout, or nearly.
    description: Find what the handler waits for. If it needs that long, raise timeout.

# A group whose first message in line waits for its retry may have no workers.
- alert: DroverMessagesBlocked
  expr: |
    max by (consumer_group_namespace, consumer_group) (drover_group_blocked{$groups}) > 100
      >= max by (consumer_group_namespace, consumer_group) (drover_group_blocked{$groups} offset 10m)
      and (max by (consumer_group_namespace, consumer_group) (drover_group_desired_replicas{$groups}) > 0
        or max by (consumer_group_namespace, consumer_group) (drover_group_delayed{$groups}) > 0)
  for: 20m
  labels: { severity: warning }
  annotations:
    summary: Messages of {{ $labels.consumer_group_namespace }}/{{ $labels.consumer_group }} pile up behind a key or partition.
    description: status.longestChain names it, and drover status says whether more workers would help.

- alert: DroverDelayedGrowing
  expr: |
    max by (consumer_group_namespace, consumer_group) (drover_group_delayed{$groups}) > 100
      > max by (consumer_group_namespace, consumer_group) (drover_group_delayed{$groups} offset 10m)
  for: 20m
  labels: { severity: warning }
  annotations:
    summary: More and more messages of {{ $labels.consumer_group_namespace }}/{{ $labels.consumer_group }} are delayed.
    description: If they are retries, status.lastError says why they failed.

- alert: DroverSpansDropped
  expr: sum by (consumer_group_namespace, consumer_group) (increase(drover_worker_spans_dropped_total{$groups}[5m])) > 0
  for: 15m
  labels: { severity: info }
  annotations:
    summary: Spans of {{ $labels.consumer_group_namespace }}/{{ $labels.consumer_group }} do not reach the collector.
    description: No message is held up. Check the collector and the way to it, or sample fewer traces.

# A rise in failures is a warning too, but has its own alert.
- alert: DroverGroupWarning
  expr: |
    max by (consumer_group_namespace, consumer_group) (drover_group_warnings{$groups}) > 0
      unless max by (consumer_group_namespace, consumer_group) (drover_group_warnings{$groups})
        == max by (consumer_group_namespace, consumer_group) (drover_group_failures_rising{$groups})
  for: 30m
  labels: { severity: info }
  annotations:
    summary: '{{ $labels.consumer_group_namespace }}/{{ $labels.consumer_group }} has a warning.'
    description: status.warnings gives the cause and the cure.
