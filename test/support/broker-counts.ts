// What each kind of broker shows a scale-only group, for the simulator.

const STEP_MS = 5000;

/** Gives the counts as they were at the last step, which is `lateMs` before it shows. */
function inSteps(lateMs) {
  const history: any[] = [];
  return (counts, now) => {
    history.push({ ...counts, at: now });
    const stepAt = Math.floor((now - lateMs) / STEP_MS) * STEP_MS;
    return history.findLast(({ at }) => at <= stepAt) ?? history[0];
  };
}

const activityOf = ({ published, taken, finished }) => ({
  held: taken - finished,
  totals: { arrived: published, finished },
});

/** With managementUrl. The totals are up to 6 s old. */
function rabbitmq(prefetch, forHeld) {
  const forTotals = inSteps(500);
  return (counts, now) => ({
    ready: counts.published - counts.taken,
    held: activityOf(forHeld(counts, now)).held,
    totals: activityOf(forTotals(counts, now)).totals,
    prefetch: Number.isFinite(prefetch) ? prefetch : undefined,
    lagMs: 12_000,
  });
}

export const BROKERS = {
  /** NATS, and a Redis stream. */
  streams: () => (counts) => ({ ready: counts.published - counts.taken, ...activityOf(counts) }),
  'rabbitmq classic': (prefetch) => rabbitmq(prefetch, (counts) => counts),
  kafka: () => {
    const committed = inSteps(0);
    return (counts, now) => {
      const { finished } = committed(counts, now);
      return {
        ready: counts.published - finished,
        partitions: { total: 120, busy: Math.min(120, counts.published - finished) },
        totals: { arrived: counts.published, finished },
        lagMs: 6000,
      };
    };
  },
  /** RabbitMQ over AMQP, a plain list, and a table. */
  'depth alone': () => (counts) => ({
    ready: counts.published - counts.taken,
    whyNoTotals: 'the broker shows no more',
  }),
  'rabbitmq quorum': (prefetch) => rabbitmq(prefetch, inSteps(4300)),
};
