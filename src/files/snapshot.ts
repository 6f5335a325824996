// Reads the files, folders and pipes that a user names.
import { createReadStream } from 'node:fs';
import { readdir, stat } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import type { Readable } from 'node:stream';
import { isDeepStrictEqual } from 'node:util';
import { readUpTo } from '../common/bytes.ts';
import { codeOf } from '../common/problem.ts';
import { sleep } from '../common/time.ts';
import { MAX_FILE_BYTES } from './bounded-yaml.ts';
import { readDocuments, type Finding, type Located } from './documents.ts';
import { generatedConfigMaps } from './kustomization.ts';

/** Editors replace files in too many ways for a file watch to follow. */
const POLL_MS = 250;
const STANDARD_INPUT = '<stdin>';

export interface FileSnapshot {
  files: Map<string, Buffer>;
  unreadable: Finding[];
}

/** The path `-` is standard input. What can be read only once is taken from `previous`. */
export async function readSnapshot(paths: string[], previous?: FileSnapshot): Promise<FileSnapshot> {
  const snapshot: FileSnapshot = { files: new Map(), unreadable: [] };
  // By absolute path, so that a file is read once though it is named beside its folder.
  const seen = new Set<string>();
  const isNew = (file: string): boolean => seen.size < seen.add(resolve(file)).size;
  for (const path of new Set(paths)) {
    try {
      const found = await manifestsAt(path, previous);
      for (const [file, bytes] of found.filter(([other]) => isNew(other))) snapshot.files.set(file, bytes);
    } catch (error) {
      snapshot.unreadable.push({
        file: path,
        message: `Cannot be read (${String(codeOf(error))}) at ${resolve(path)}. Check the path and its permissions.`,
      });
    }
  }
  return snapshot;
}

export function objectsIn({ files, unreadable }: FileSnapshot): { objects: Located[]; faults: Finding[] } {
  const read = [...files].map(([file, bytes]) => readDocuments(file, bytes));
  return {
    objects: read.flatMap(({ objects }) => objects),
    faults: [...unreadable, ...read.flatMap(({ faults }) => faults)],
  };
}

/**
 * Yields each new state of the files, once it has held still: a save passes through empty and half-written ones.
 * `onCurrent` is given each time, by the clock, before which every save has been yielded and dealt with.
 */
export async function* followFiles(
  paths: string[],
  first: FileSnapshot,
  signal: AbortSignal,
  onCurrent: (at: number) => void,
): AsyncGenerator<FileSnapshot> {
  let [given, seen] = [first, first];
  for (await sleep(POLL_MS, signal); !signal.aborted; await sleep(POLL_MS, signal)) {
    const [before, startedAt] = [seen, Date.now()];
    seen = await readSnapshot(paths, first);
    if (isDeepStrictEqual(seen, before) && !isDeepStrictEqual(seen, given)) yield (given = seen);
    if (isDeepStrictEqual(seen, given)) onCurrent(startedAt);
  }
}

async function manifestsAt(path: string, previous: FileSnapshot | undefined): Promise<[string, Buffer][]> {
  if (path === '-')
    return [[STANDARD_INPUT, previous?.files.get(STANDARD_INPUT) ?? (await readStart(process.stdin))]];
  const stats = await stat(path);
  if (stats.isDirectory()) return Array.fromAsync(manifestsIn(path));
  const earlier = stats.isFile() ? undefined : previous?.files.get(path);
  return [[path, earlier ?? (await readStart(createReadStream(path)))]];
}

async function* manifestsIn(folder: string): AsyncGenerator<[string, Buffer]> {
  const names = (await readdir(folder)).filter((name) => /^[^.].*\.(?:ya?ml|json)$/i.test(name));
  for (const name of names.toSorted()) {
    const file = join(folder, name);
    const bytes = await readStart(createReadStream(file));
    const manifest = name.startsWith('kustomization.') ? await generatedConfigMaps(bytes, folder) : bytes;
    if (manifest && (!/\.json$/i.test(name) || looksLikeManifest(manifest))) yield [file, manifest];
  }
}

/** A folder's JSON is as likely to be a package.json. */
function looksLikeManifest(json: Buffer): boolean {
  const text = json.toString('latin1').replaceAll('\0', '');
  return /"apiVersion"\s*:\s*"/.test(text) && /"kind"\s*:\s*"/.test(text);
}

function readStart(stream: Readable): Promise<Buffer> {
  return readUpTo(stream, MAX_FILE_BYTES);
}
