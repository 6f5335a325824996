/** Something wrong that a user can act on. `reason` is PascalCase; `message` gives the cause and the fix. */
export interface Problem {
  reason: string;
  message: string;
}

/** An error that is fit to show in a group's status: it never holds a credential. */
export class ProblemError extends Error {
  readonly reason: string;

  constructor(reason: string, message: string) {
    super(message);
    this.reason = reason;
  }
}

export function problemOf(error: unknown, fallbackReason: string): Problem {
  return { reason: error instanceof ProblemError ? error.reason : fallbackReason, message: messageOf(error) };
}

export function sameProblem(a: Problem | undefined, b: Problem | undefined): boolean {
  return a?.reason === b?.reason && a?.message === b?.message;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function codeOf(error: unknown): unknown {
  return error instanceof Error && 'code' in error ? error.code : undefined;
}
