/** What a broker shows of consumers that are not Drover's. What it cannot show is left out. */
export interface ConsumerActivity {
  /** Messages that are delivered and not acknowledged. Kafka cannot tell them apart, and has them in `ready`. */
  held?: number | undefined;
  /** `ready` may count what runs, as a table's rows do. */
  isHeldInReady?: boolean | undefined;
  /** A running total, from any start. It may rise in steps, and fall if the broker starts it again. */
  finished?: number | undefined;
  /** How old those two can be, though `ready` is not. */
  lagMs?: number | undefined;
  /** Only `finished` is that old. */
  isHeldCurrent?: boolean | undefined;
  /** With no `finished`: why, as a clause such as "SQS does not count finished messages". */
  whyUncounted?: string | undefined;
  /** The broker can count what is held, but did not this time. The reading says why. */
  hasFailed?: boolean | undefined;
}
