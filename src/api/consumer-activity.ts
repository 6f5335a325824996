/** What a broker shows of consumers that are not Drover's. What it cannot show is left out. */
export interface ConsumerActivity {
  /** Messages that are delivered and not acknowledged. Kafka cannot tell them apart, and has them in `ready`. */
  held?: number | undefined;
  /** The most that one consumer may hold, if it has a limit. */
  prefetch?: number | undefined;
  /** Running totals, from any start. They may rise in steps, and fall if the broker starts them again. */
  totals?: { arrived: number; finished: number } | undefined;
  /** How old those two can be, though `ready` is not. */
  lagMs?: number | undefined;
  /** With no `totals`: why, as a clause such as "SQS does not count finished messages". */
  whyNoTotals?: string | undefined;
  /** The broker can count what is held, but did not this time. The reading's `warning` says why. */
  hasFailed?: boolean | undefined;
}
