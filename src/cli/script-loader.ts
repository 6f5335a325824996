// Runs the worker's part of the bundle from V8's code cache. Node's own cache would not do: it is kept for one user
// id, and holds only a file's outermost code. Only a script can be given a cache, so these files are CommonJS.
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { Script } from 'node:vm';

type Require = (specifier: string) => unknown;
type Wrapper = (module: { exports: unknown }, require: Require, url: string) => void;

/** V8 checks only a script's length, so each script has a digest in its name. */
export function cacheOf(script: URL): URL {
  const name = script.pathname.split('/').at(-1);
  return new URL(`code-cache/${process.version}-${process.arch}/${name}.bin`, script);
}

export function compile(script: URL, cachedData?: Buffer): Script {
  const source = `(function (module, require, importMetaUrl) {${readFileSync(script, 'utf8')}\n})`;
  return new Script(source, { filename: fileURLToPath(script), cachedData });
}

/** Gives a `require` for the scripts beside `base`. One whose cache is missing, or is refused, is compiled as usual. */
export function scriptLoader(base: string): Require {
  const modules = new Map<string, { exports: unknown }>();
  return function load(specifier) {
    if (!specifier.endsWith('.cjs'))
      return process.getBuiltinModule(specifier) ?? (createRequire(base)(specifier) as unknown);
    let module = modules.get(specifier);
    if (!module) {
      const script = new URL(specifier, base);
      module = { exports: {} };
      (compile(script, readCache(script)).runInThisContext() as Wrapper)(module, load, script.href);
      modules.set(specifier, module);
    }
    return module.exports;
  };
}

function readCache(script: URL): Buffer | undefined {
  try {
    return readFileSync(cacheOf(script));
  } catch {
    return undefined;
  }
}
