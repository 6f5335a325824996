import type { Parameter } from './parameters.ts';

/** Stands in the manifest for what only the user knows. */
export const UNKNOWN = 'CHANGE_ME';

export interface Conversion {
  /** The source's name, and its fields but for `secretName`. */
  source: [string, Record<string, unknown>];
  secret: Record<string, Parameter | undefined>;
  /** The address that KEDA was given, where `secret` cannot use it. */
  server?: Parameter | undefined;
  /** The depth for each replica. */
  threshold: string | undefined;
  /** It would do harm, or nothing, to run the group before the notes are followed. */
  isPaused?: boolean;
  notes: string[];
}
