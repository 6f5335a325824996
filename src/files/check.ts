// Checks an object against a schema, and says how to fix each fault.
import leven from 'leven';
import * as z from 'zod';
import type { JsonSchema } from '../api/crd.ts';
import { valueAt } from '../common/objects.ts';
import type { FieldPath, Finding, Located } from './documents.ts';

/** Of a longer list, the rest are counted. */
const MAX_FAULTS = 50;
const MAX_FIELD_LENGTH = 64;

const TYPES: Record<string, string> = {
  string: 'text',
  number: 'a number',
  int: 'a whole number',
  boolean: 'true or false',
  array: 'a list, such as [a, b]',
  object: 'a map of fields',
  record: 'a map of fields',
};
const UNITS: Record<string, string> = { string: 'character', array: 'item' };

/** Checks what lies at `base` in the object. Gives it with its defaults, or else adds to `faults`. */
export function check<T>(
  schema: z.ZodType<T>,
  object: Located,
  faults: Finding[],
  base: string[] = [],
): T | undefined {
  const { data, error } = schema.safeParse(valueAt(object.value, base), { error: adviceFor });
  const issues = (error?.issues ?? []).flatMap((issue): { path: FieldPath; message?: string }[] =>
    issue.code === 'unrecognized_keys' ? issue.keys.map((key) => ({ path: [...issue.path, key] })) : [issue],
  );
  for (const { path, message } of issues.slice(0, MAX_FAULTS))
    faults.push(
      object.at([...base, ...path], message ?? `there is no such field. ${suggest(schema, path, base)}`),
    );
  if (issues.length > MAX_FAULTS)
    faults.push(object.at(base, `There are ${issues.length - MAX_FAULTS} more faults.`));
  return data;
}

/** It quotes no value, since any may be a password. */
function adviceFor(issue: z.core.$ZodRawIssue): string | undefined {
  if (issue.input === undefined) return 'is required. Add it';
  if (issue.input === null) return 'is empty. Give it a value, or remove it';
  const unit = UNITS[String(issue.origin)];
  const bound = (side: string, limit: number | bigint): string =>
    unit ? `must have at ${side} ${limit} ${unit}${limit === 1 ? '' : 's'}` : `must be at ${side} ${limit}`;
  if (issue.code === 'too_small') return bound('least', issue.minimum);
  if (issue.code === 'too_big') return bound('most', issue.maximum);
  if (issue.code === 'invalid_value') return `must be ${issue.values.map(String).join(' or ')}`;
  if (issue.code === 'invalid_type')
    return `must be ${TYPES[issue.expected] ?? issue.expected}${quotingHint(issue)}`;
  if (issue.code === 'invalid_union') return 'must be a single value: text or a whole number';
  if (issue.code === 'invalid_key' || issue.code === 'invalid_format')
    return "must be a key of letters, digits, '-', '_' and '.'";
  return undefined;
}

function quotingHint({ expected, input }: { expected: string; input?: unknown }): string {
  if (expected === 'string' && typeof input !== 'object') return '. Put it in quotes';
  return typeof input === 'string' && /^(?:\d+|true|false)$/.test(input) ? '. Remove the quotes' : '';
}

/** The same name in another place, or else a near one in the same. */
function suggest(schema: z.ZodType, path: FieldPath, base: string[]): string {
  const [parent, name] = [path.slice(0, -1).filter((step) => typeof step === 'string'), String(path.at(-1))];
  const known = fieldsOf(z.toJSONSchema(schema, { io: 'input' }));
  const sharedSteps = (field: string[]): number => field.findIndex((step, index) => step !== parent[index]);
  const siblings = known.filter((field) => field.slice(0, -1).join() === parent.join());
  const nearest = (fields: string[][]): string[] | undefined =>
    fields
      .map((field) => ({ field, distance: distance(name, field.at(-1) ?? '') }))
      .filter((candidate) => candidate.distance < Infinity)
      .toSorted((a, b) => a.distance - b.distance || sharedSteps(b.field) - sharedSteps(a.field))[0]?.field;

  const namesake = nearest(known.filter((field) => field.at(-1) === name));
  if (namesake) return `Did you mean ${[...base, ...namesake].join('.')}?`;
  const sibling = nearest(siblings);
  if (sibling) return `Did you mean ${sibling.at(-1)}?`;
  return `Remove it, or use one of: ${siblings.map((field) => field.at(-1)).join(', ') || '(none)'}`;
}

function fieldsOf(schema: JsonSchema): string[][] {
  const { properties = {} } = (schema.items ?? schema) as JsonSchema;
  return Object.entries(properties).flatMap(([name, member]) => [
    [name],
    ...fieldsOf(member as JsonSchema).map((below) => [name, ...below]),
  ]);
}

/** Infinity for names that are not alike. One that holds the other is alike, as queueName is to queue. */
function distance(given: string, known: string): number {
  const plain = (name: string): string =>
    name.slice(0, MAX_FIELD_LENGTH).toLowerCase().replace(/[-_]/g, '').replace(/ies$/, 'y');
  const [a, b] = [plain(given), plain(known)];
  const edits = leven(a, b);
  const isPart = Math.min(a.length, b.length) > 3 && (a.includes(b) || b.includes(a));
  return isPart || edits <= Math.max(a.length, b.length) / 2.5 ? edits : Infinity;
}
