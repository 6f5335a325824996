// Each source's schema states what that source cannot do. Validation then refuses a spec that needs it.
import type * as z from 'zod';
import type { Rule } from '../fields.ts';

/** The fields of a spec that a limit can be about. Durations are still text. */
export interface LimitedSpec {
  source: Record<string, unknown>;
  handler?: unknown;
  deadLetter?: { name?: string };
  timeout: string;
  expireAfter?: string;
  retry: { attempts: number; backoff: string; maxBackoff: string; outage?: string };
}

/** `cel` and `isExceeded` are both true of a spec that is refused. In `cel`, `self` is the spec. */
export interface Limit<Fields> {
  field: Exclude<keyof LimitedSpec, 'source' | 'handler'>;
  cel: string;
  isExceeded(source: Fields, spec: LimitedSpec): boolean;
  message: string;
}

const limitsOf = new WeakMap<object, Limit<unknown>[]>();

export function withLimits<S extends z.ZodType>(schema: S, ...limits: Limit<z.output<S>>[]): S {
  limitsOf.set(schema, [...(limitsOf.get(schema) ?? []), ...limits]);
  return schema;
}

/** The limits of all sources, as rules of the spec. They are the worker's, so a group with no handler has none. */
export function limitRules(sources: Record<string, z.ZodOptional>): Rule<LimitedSpec>[] {
  return Object.entries(sources).flatMap(([type, optional]) =>
    (limitsOf.get(optional.unwrap()) ?? []).map((limit) => ({
      cel: `!(has(self.handler) && has(self.source.${type}) && ${limit.cel})`,
      holds: (spec) => !(spec.handler && spec.source[type] && limit.isExceeded(spec.source[type], spec)),
      message: limit.message,
      field: limit.field,
    })),
  );
}
