import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';

/** Reads a Secret as it is mounted: one file for each key. */
export async function readSecretFolder(folder: string): Promise<Record<string, string>> {
  const keys = (await readdir(folder)).filter((name) => !name.startsWith('..'));
  const entries = keys.map(async (key) => [key, await readFile(join(folder, key), 'utf8')] as const);
  return Object.fromEntries(await Promise.all(entries));
}
