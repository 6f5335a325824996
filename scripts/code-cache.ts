// Compiles the worker's scripts in FOLDER for the Node that runs this. An image does so on its own architecture.
//
//   node scripts/code-cache.ts FOLDER
import { existsSync } from 'node:fs';
import { glob, mkdir, rename, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { setFlagsFromString } from 'node:v8';
import { cacheOf, compile } from '../src/cli/script-loader.ts';

/** With every function, since no run is at hand to show which are used. */
function compileWhole(script: URL): Buffer {
  setFlagsFromString('--no-lazy');
  const compiled = compile(script);
  // V8 takes a cache only under the flags that it was written with.
  setFlagsFromString('--lazy');
  return compiled.createCachedData();
}

/** Gives the paths of the cache's files. Each is written in one step, since a test may be starting a worker. */
export async function writeCodeCache(folder: string): Promise<string[]> {
  const paths: string[] = [];
  for await (const name of glob('*.cjs', { cwd: folder })) {
    const script = pathToFileURL(join(folder, name));
    const path = fileURLToPath(cacheOf(script));
    paths.push(path);
    if (existsSync(path)) continue;
    const draft = join(dirname(path), `.${process.pid}-${name}`);
    await mkdir(dirname(path), { recursive: true });
    await writeFile(draft, compileWhole(script));
    await rename(draft, path);
  }
  return paths;
}

if (import.meta.main) await writeCodeCache(process.argv[2] ?? 'dist');
