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

/** With managementUrl. A classic queue tells what is held now, and a quorum queue does not. */
function rabbitmq(isHeldCurrent) {
  const [forHeld, forFinished] = [inSteps(4300), inSteps(500)];
  return (counts, now) => {
    const { taken, finished } = isHeldCurrent ? counts : forHeld(counts, now);
    return {
      ready: counts.published - counts.taken,
      held: taken - finished,
      finished: forFinished(counts, now).finished,
      lagMs: isHeldCurrent ? 7000 : 12_000,
      isHeldCurrent,
    };
  };
}

export const BROKERS = {
  /** NATS, and a Redis stream. */
  streams:
    () =>
    ({ published, taken, finished }) => ({ ready: published - taken, held: taken - finished, finished }),
  'rabbitmq classic': () => rabbitmq(true),
  'rabbitmq quorum': () => rabbitmq(false),
  kafka: () => {
    const committed = inSteps(0);
    return (counts, now) => {
      const { finished } = committed(counts, now);
      const ready = counts.published - finished;
      return { ready, partitions: { total: 120, busy: Math.min(120, ready) }, finished, lagMs: 6000 };
    };
  },
  /** RabbitMQ over AMQP, a plain list, and a table. */
  'depth alone':
    () =>
    ({ published, taken }) => ({ ready: published - taken, whyUncounted: 'the broker shows no more' }),
};
