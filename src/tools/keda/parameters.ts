// Where a trigger's parameters come from. No Secret is ever read.
import type { Authentication, Container, Trigger } from './objects.ts';

export type Parameter =
  | { text: string }
  | { kind: 'secret' | 'configmap'; name: string; key: string }
  /** Only the user can supply it. */
  | { wanted: string };

export function literalOf(parameter: Parameter | undefined): string | undefined {
  return parameter && 'text' in parameter ? parameter.text : undefined;
}

/** Remembers what has been asked for, so that the rest can be listed as left behind. */
export class Parameters {
  private readonly all = new Map<string, Parameter>();
  private readonly used = new Set<string>();

  /** The container that KEDA reads variables from comes first. */
  constructor({ metadata }: Trigger, authentication: Authentication | undefined, containers: Container[]) {
    for (const [name, text] of Object.entries(metadata)) {
      if (name.endsWith('FromEnv') && text !== '')
        this.all.set(name.replace(/FromEnv$/, ''), variable(text, containers[0]));
    }
    for (const [name, text] of Object.entries(metadata))
      if (!name.endsWith('FromEnv') && text !== '') this.all.set(name, { text });
    for (const { parameter, name, containerName } of authentication?.env ?? [])
      this.all.set(
        parameter,
        variable(name, containers.find((other) => other.name === containerName) ?? containers[0]),
      );
    for (const { parameter, ...ref } of authentication?.configMapTargetRef ?? [])
      this.all.set(parameter, { kind: 'configmap', ...ref });
    for (const { parameter, ...ref } of authentication?.secretTargetRef ?? [])
      this.all.set(parameter, { kind: 'secret', ...ref });
  }

  get(name: string): Parameter | undefined {
    this.used.add(name);
    return this.all.get(name);
  }

  /** Undefined also for a value that is kept elsewhere. */
  text(name: string): string | undefined {
    return literalOf(this.get(name));
  }

  unused(): string[] {
    return [...this.all.keys()].filter((name) => !this.used.has(name));
  }
}

function variable(name: string, container: Container | undefined): Parameter {
  const { value, valueFrom: { secretKeyRef, configMapKeyRef } = {} } =
    container?.env?.findLast((entry) => entry.name === name) ?? {};
  if (secretKeyRef) return { kind: 'secret', ...secretKeyRef };
  if (configMapKeyRef) return { kind: 'configmap', ...configMapKeyRef };
  return value === undefined || value.includes('$(')
    ? { wanted: `what the container has in ${name}` }
    : { text: value };
}
