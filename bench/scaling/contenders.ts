/** Each is a spec's departure from the defaults. */
export const CONTENDERS = {
  work: { concurrency: 4, scaling: { maxReplicas: 12 } },
  depth: { concurrency: 4, scaling: { maxReplicas: 12, messagesPerReplica: 4 } },
  fixed: { concurrency: 4, replicas: 12 },
};

/** KEDA 2.20.2, tuned, as measured beside Drover with seed 1. docs/internals/measurements.md has its settings. */
export const KEDA = {
  burst: { cost: 1241, meanWait: 20.31 },
  steady: { cost: 1617, meanWait: 1.4 },
  pulses: { cost: 1781, meanWait: 11.6 },
  long: { cost: 946, meanWait: 1.62 },
  quick: { cost: 334, meanWait: 0.02 },
};
