import * as z from 'zod';
import { problemOf, ProblemError, type Problem } from '../common/problem.ts';
import { oneLine } from '../common/text.ts';

/** A request that is not carried out, with the HTTP status that says why. */
export class Rejection extends ProblemError {
  readonly status: number;

  constructor(status: number, reason: string, message: string) {
    super(reason, message);
    this.status = status;
  }
}

export function parsed<T>(schema: z.ZodType<T>, body: unknown): T {
  const { data, error } = schema.safeParse(body);
  if (!error) return data;
  const faults = error.issues.map(({ path, message }) =>
    [path.join('.'), message].filter(Boolean).join(': '),
  );
  throw new Rejection(400, 'InvalidRequest', faults.join('; '));
}

/** A driver's error may quote an address with its login. */
export function shownProblem(error: unknown): Problem {
  const { reason, message } = problemOf(error, 'Failed');
  return { reason, message: oneLine(message) };
}
