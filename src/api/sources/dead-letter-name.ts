// What `spec.deadLetter.name` may be depends on the source, so each source's schema states it.
import type * as z from 'zod';
import type { Rule } from '../fields.ts';

/** A `deadLetter.name` that a source refuses, in CEL and as a function. */
interface NameRule<Fields> {
  cel: string;
  applies(source: Fields, name: string): boolean;
  message: string;
  /** It is about a spec that leaves the name out. */
  whenUnnamed?: true;
}

type SpecFields = { deadLetter?: { name?: string }; source: Record<string, unknown> };

export const NOT_THE_SOURCE = 'must not name the source, or a dead letter would come back for ever';

const IS_NAMED = 'has(self.deadLetter) && has(self.deadLetter.name)';
const rulesOf = new WeakMap<object, NameRule<unknown>[]>();

export function refusingDeadLetterNames<S extends z.ZodType>(
  schema: S,
  ...rules: NameRule<z.output<S>>[]
): S {
  rulesOf.set(schema, rules);
  return schema;
}

/** The rules of all sources, as rules of the spec. */
export function deadLetterRules(sources: Record<string, z.ZodOptional>): Rule<SpecFields>[] {
  return Object.entries(sources).flatMap(([type, optional]) =>
    (rulesOf.get(optional.unwrap()) ?? []).map((rule) => ({
      cel: `!(has(self.source.${type}) && ${rule.whenUnnamed ? `!(${IS_NAMED})` : IS_NAMED} && (${rule.cel}))`,
      holds: ({ deadLetter: { name = '' } = {}, source }) =>
        !(source[type] && (rule.whenUnnamed ? !name : name) && rule.applies(source[type], name)),
      message: rule.message,
      field: 'deadLetter',
    })),
  );
}
