// A revision is the part of a spec that is released, and can be rolled back. Pure.
import type { WorkerSpec } from '../api/spec.ts';
import { digest } from '../common/objects.ts';

export interface Release {
  fields: Pick<WorkerSpec, 'handler' | 'image' | 'template' | 'config' | 'batch'>;
  /** A digest of the handler's code, where that is not in the spec. */
  code?: string | undefined;
  /** What it consumes. A handler is never run on another source than its own. */
  source: string;
}

export interface Revision extends Release {
  name: string;
}

export function releaseOf(spec: WorkerSpec, source: string, code: string | undefined): Release {
  const { handler, image, template, config, batch } = spec;
  return { fields: { handler, image, template, config, batch }, code, source };
}

/** `salt` tells two releases of the same content apart. */
export function named(release: Release, salt: unknown): Revision {
  return { ...release, name: digest([release, salt]).slice(0, 8) };
}

/** Whether one can become the other in running workers. With a canary, `config` is released like code. */
export function isSameRelease(a: Release, b: Release, hasCanary: boolean): boolean {
  const essence = ({ fields: { handler, image, template, config, batch }, code }: Release): string =>
    digest([handler, image, template, batch !== undefined, code, hasCanary && (config ?? {})]);
  return essence(a) === essence(b);
}

/** The group's present spec, as it applies to a revision. Only a handler that was written for batches gets them. */
export function specOf({ fields }: Release, spec: WorkerSpec): WorkerSpec {
  const { handler, image, template, config, batch } = fields;
  return { ...spec, handler, image, template, config, batch: batch && (spec.batch ?? batch) };
}

/** Changes with any edit that might mend a release. Scaling or pausing a group must not bring a bad one back. */
export function editDigest(spec: WorkerSpec, code: string | undefined): string {
  return digest([{ ...spec, replicas: undefined, paused: undefined, scaling: undefined }, code]);
}
