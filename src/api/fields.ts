import * as z from 'zod';
import { isRecord } from '../common/objects.ts';
import { DAY_MS, DURATION, DURATION_PART, durationMs, formatDuration, isDuration } from './duration.ts';

/** One constraint in both of its forms: CEL for the API server, and a function for Drover itself. */
export interface Rule<T> {
  cel: string;
  holds: (value: T) => boolean;
  message: string;
  field?: string;
  /** It can judge an object that has other faults, so it is reported beside them. Any other rule waits for those. */
  isIndependent?: boolean;
}

export function withRules<S extends z.ZodType>(schema: S, ...rules: Rule<z.output<S>>[]): S {
  let refined = schema;
  for (const { holds, message, field, isIndependent } of rules) {
    refined = refined.superRefine(
      (input, { issues }) => {
        // An issue that is pushed stops only the checks with no `when`. With `abort`, it would stop all.
        if (!holds(input)) issues.push({ code: 'custom', input, message, path: field?.split('.') ?? [] });
      },
      isIndependent ? { when: ({ value }) => isRecord(value) } : {},
    );
  }
  const validations = rules.map(({ cel, message, field }) => ({
    rule: cel,
    message,
    ...(field && { fieldPath: `.${field}` }),
  }));
  return refined.meta({ 'x-kubernetes-validations': validations });
}

/** An object with exactly one of the given members, and any of `others`. A union would not make a structural schema. */
export function exactlyOneOf<Shape extends Record<string, z.ZodOptional>, Others extends z.ZodRawShape = {}>(
  shape: Shape,
  others?: Others,
): z.ZodObject<Shape & Others, z.core.$strict> {
  const names = Object.keys(shape);
  return withRules(z.strictObject({ ...shape, ...others } as Shape & Others), {
    cel: `[${names.map((name) => `has(self.${celName(name)})`).join(', ')}].exists_one(given, given)`,
    holds: (value: Record<string, unknown>) => names.filter((name) => value[name] !== undefined).length === 1,
    message: `set exactly one of: ${names.join(', ')}`,
  });
}

// CEL's duration() knows no days, and overflows where a double does not.
const CEL_PARTS_MS =
  `self.findAll('${DURATION_PART}').map(part, double(part.find('[0-9.]+')) * ` +
  "{'ms': 1.0, 's': 1e3, 'm': 6e4, 'h': 36e5, 'd': 864e5}[part.find('[a-z]+')])";

export function duration({ minMs, maxDays }: { minMs: number; maxDays: number }): z.ZodString {
  const maxMs = maxDays * DAY_MS;
  // Kubernetes 1.29 costs a sum() straight after map() as if the list were endless. It bounds a variable by maxLength.
  const inRange = `[${CEL_PARTS_MS}].all(ms, ms.sum() >= ${minMs - 0.5} && ms.sum() <= ${maxMs}.0)`;
  return withRules(
    z.string('must be a duration such as 10s').max(24),
    {
      cel: `self.matches('${DURATION}')`,
      holds: isDuration,
      message: 'must be a duration such as 250ms, 10s, 5m, 1h30m or 2d',
    },
    {
      cel: `!self.matches('${DURATION}') || ${inRange}`,
      holds: (text) => durationMs(text) >= minMs && durationMs(text) <= maxMs,
      message: `must be between ${formatDuration(minMs)} and ${maxDays}d`,
    },
  );
}

/** The pattern has to mean the same to JavaScript and to CEL, and to hold no backslash or quote. */
export function matching(pattern: string, maxLength: number, message: string): z.ZodString {
  return withRules(z.string().max(maxLength), {
    cel: `self.matches('${pattern}')`,
    holds: (text) => new RegExp(pattern).test(text),
    message,
  });
}

/** The name of a Secret or ConfigMap. */
export function objectName(what = "the name of an object in the group's namespace"): z.ZodString {
  return matching(
    '^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$',
    253,
    `must be ${what}: lower-case letters, digits, '-' and '.'`,
  );
}

/** Brokers limit names in bytes, where a schema's maxLength counts characters. */
export function bytesAtMost(limit: number, text: z.ZodString = z.string().min(1)): z.ZodString {
  return withRules(text.max(limit), {
    cel: `size(bytes(self)) <= ${limit}`,
    holds: (value) => Buffer.byteLength(value) <= limit,
    message: `must be at most ${limit} bytes`,
  });
}

/** Before Kubernetes 1.31, a field that is named as one of CEL's reserved words has to be escaped. */
function celName(field: string): string {
  return /^(?:function|import|loop|namespace|package)$/.test(field) ? `__${field}__` : field;
}
