/** Each is a spec's departure from the defaults. */
export const CONTENDERS = {
  work: { concurrency: 4, scaling: { maxReplicas: 12 } },
  depth: { concurrency: 4, scaling: { maxReplicas: 12, messagesPerReplica: 4 } },
  fixed: { concurrency: 4, replicas: 12 },
};

/** KEDA 2.20.2, tuned, as recorded on the test cluster with seed 1. docs/scaling.md has its settings. */
export const KEDA = {
  burst: { cost: 1306, meanWait: 21.12, p95Wait: 27.34, firstWait: 2.47 },
  steady: { cost: 1860, meanWait: 1.71, p95Wait: 12.42, firstWait: 4.04 },
  pulses: { cost: 1790, meanWait: 7.35, p95Wait: 10.64, firstWait: 2.39 },
  long: { cost: 894, meanWait: 1.51, p95Wait: 8.79, firstWait: 1.52 },
  quick: { cost: 702, meanWait: 0.06, p95Wait: 0.43, firstWait: 1.71 },
};
