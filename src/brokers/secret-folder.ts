import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

/** Reads a Secret as it is mounted: one file for each key. */
export function readSecretFolder(folder: string): Record<string, string> {
  const keys = readdirSync(folder).filter((name) => !name.startsWith('..'));
  return Object.fromEntries(keys.map((key) => [key, readFileSync(join(folder, key), 'utf8')]));
}
