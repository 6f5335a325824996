import { KIB, MIB } from '../../common/bytes.ts';

/** docs/console.md and the page state some of these. */
export const LIMITS = {
  /** In one snapshot. */
  letters: 250_000,
  /** Of each body. */
  bodyBytes: 16 * KIB,
  /** Past this, a snapshot keeps of each letter only what a row shows. */
  detailBytes: 96 * MIB,
  bytes: 192 * MIB,
  /** For the snapshots of all other groups, when a scan starts. */
  otherBytes: 128 * MIB,
  /** How long a scan reads, where that keeps the letters from others: unasked, and when the user asks for all. */
  holdMs: 10_000,
  patientHoldMs: 300_000,
  /** A scan ends if no page has asked about it for this long. */
  unwatchedMs: 60_000,
  sessionIdleMs: 120_000,
  snapshotIdleMs: 1_800_000,
};

export type Limits = typeof LIMITS;
