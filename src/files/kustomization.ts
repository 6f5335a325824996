// Of all that kustomize does, Drover follows only this: a ConfigMap made of files, as handlers are.
import { readFile, stat } from 'node:fs/promises';
import { basename, resolve } from 'node:path';
import { LineCounter } from 'yaml';
import * as z from 'zod';
import { MAX_FILE_BYTES, parseYaml, YamlFault } from './bounded-yaml.ts';

const generator = z.object({
  name: z.string(),
  namespace: z.string().optional(),
  files: z.array(z.string()).default([]),
});
const kustomization = z.object({ configMapGenerator: z.array(generator) });

/** The ConfigMaps that a kustomization generates, as a manifest. Undefined if that is beyond Drover, which is no fault. */
export async function generatedConfigMaps(bytes: Buffer, folder: string): Promise<Buffer | undefined> {
  try {
    const [document] = parseYaml(bytes, new LineCounter());
    if (!document || document instanceof YamlFault) return undefined;
    const items = kustomization
      .parse(document.toJS())
      .configMapGenerator.map(async ({ files, ...metadata }) => ({
        kind: 'ConfigMap',
        metadata,
        data: Object.fromEntries(await Promise.all(files.map((entry) => readEntry(entry, folder)))),
      }));
    const manifest = Buffer.from(JSON.stringify(await Promise.all(items)));
    return manifest.length <= MAX_FILE_BYTES ? manifest : undefined;
  } catch {
    return undefined;
  }
}

/** An entry is `PATH`, or `KEY=PATH`. */
async function readEntry(entry: string, folder: string): Promise<[string, string]> {
  const [key = '', path = key] = entry.split('=');
  const file = resolve(folder, path);
  const stats = await stat(file);
  if (!stats.isFile() || stats.size > MAX_FILE_BYTES) throw new Error('It fits in no ConfigMap');
  return [basename(key), await readFile(file, 'utf8')];
}
