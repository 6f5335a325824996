// The Secrets and ConfigMaps in a set of files.
import * as z from 'zod';
import { metadataSchema } from '../api/manifest.ts';
import { check } from './check.ts';
import type { Finding, Located } from './documents.ts';

export type Data = Record<string, string>;

const values = z
  .record(z.string().regex(/^(?!\.\.?$)[-._a-zA-Z0-9]+$/), z.union([z.string(), z.number(), z.boolean()]))
  .nullish();
const dataObject = z.looseObject({
  metadata: metadataSchema,
  data: values,
  stringData: values,
  binaryData: values,
});

/** By `KIND/NAMESPACE/NAME`. `namespace` is for those that name none. */
export function dataIn(objects: Located[], namespace: string, faults: Finding[]): Map<string, Data> {
  const found = new Map<string, Data>();
  for (const object of objects) {
    const { kind } = object.value;
    if (kind !== 'Secret' && kind !== 'ConfigMap') continue;
    const parsed = check(dataObject, object, faults);
    if (parsed)
      found.set(
        `${kind}/${parsed.metadata.namespace || namespace}/${parsed.metadata.name}`,
        decode(parsed, object, faults),
      );
  }
  return found;
}

function decode(parsed: z.output<typeof dataObject>, object: Located, faults: Finding[]): Data {
  const plainField = object.value.kind === 'Secret' ? 'stringData' : 'data';
  const entries = (['data', 'binaryData', 'stringData'] as const).flatMap((field) =>
    Object.entries(parsed[field] ?? {}).map(([key, value]) => {
      const text = typeof value === 'string' ? value : (object.textAt([field, key]) ?? String(value));
      if (field === 'stringData' || field === plainField) return [key, text] as const;
      if (!z.base64().safeParse(text.replace(/\s/g, '')).success)
        faults.push(object.at([field, key], `is not base64. Put plain text under ${plainField}`));
      return [key, Buffer.from(text, 'base64').toString()] as const;
    }),
  );
  return Object.fromEntries(entries);
}
