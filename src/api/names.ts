export const API_GROUP = 'drover.dev';
export const API_VERSION = `${API_GROUP}/v1`;
export const KIND = 'ConsumerGroup';
export const PLURAL = 'consumergroups';

/** On every object that belongs to a group, with the group's name as its value. */
export const GROUP_LABEL = `${API_GROUP}/group`;

/** With the value `trial`, on the pod of a rollout's extra worker. */
export const TRACK_LABEL = `${API_GROUP}/track`;

/** On a workload that Drover does not own, with the name of the one group that may scale it. */
export const SCALED_BY_LABEL = `${API_GROUP}/scaled-by`;

/** On a group and its objects, with the name of the shard whose operator runs it. */
export const SHARD_LABEL = `${API_GROUP}/shard`;

/** On a worker's pod, with the name of its revision. */
export const REVISION_ANNOTATION = `${API_GROUP}/revision`;

export const WORKER_CONTAINER = 'worker';

/** Where a worker serves its health and its report. */
export const WORKER_PORT = 9750;

/** Where a worker's pod has the ConfigMap that `handler.module.configMap` names. */
export const HANDLER_FOLDER = '/etc/drover/handler';

/** Picks one of a module's `tasks`. */
export const TASK_HEADER = 'drover-task';
