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

export const BROKERS = {
  /** NATS, and a Redis stream. */
  streams: () => (counts) => ({ ready: counts.published - counts.taken, ...activityOf(counts) }),
  'rabbitmq with managementUrl': () => {
    const old = inSteps(2500);
    return (counts, now) => ({
      ready: counts.published - counts.taken,
      ...activityOf(old(counts, now)),
      lagMs: 10_000,
    });
  },
  kafka: () => {
    const committed = inSteps(0);
    return (counts, now) => {
      const { finished } = committed(counts, now);
      return {
        ready: counts.published - finished,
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
};
