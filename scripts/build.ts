// Bundles the command into dist/, which then needs nothing but Node.
import { glob, mkdir, readdir, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { basename, dirname, join, relative, resolve } from 'node:path';
import { build, transform, type BuildOptions, type Plugin } from 'esbuild';
import { writeCodeCache } from './code-cache.ts';

/** Importing one of Node's modules loads all that it would load on demand: for node:http, a whole HTTP client. */
const requireBuiltins: Plugin = {
  name: 'require-builtins',
  setup(bundler) {
    bundler.onResolve({ filter: /^node:/ }, ({ path, kind }) =>
      kind === 'import-statement' ? { path, namespace: 'builtin', sideEffects: false } : undefined,
    );
    bundler.onLoad({ filter: /./, namespace: 'builtin' }, ({ path }) => ({
      contents: `module.exports = process.getBuiltinModule('${path}');`,
    }));
  },
};

/** Or a file would load node:crypto for the sake of a function that the bundle has left out. */
const dropUnusedBuiltins: Plugin = {
  name: 'drop-unused-builtins',
  setup: (bundler) => bundler.onResolve({ filter: /^node:/ }, () => ({ external: true, sideEffects: false })),
};

/** The licences of the libraries in the bundle, which have to travel with it. */
async function noticesFor(inputs: string[]): Promise<string> {
  const folders = new Set(inputs.flatMap((path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? []));
  const notices = [...folders].toSorted().map(async (folder) => {
    const { name, version, license } = JSON.parse(await readFile(`${folder}/package.json`, 'utf8')) as Record<
      string,
      string
    >;
    const files = (await readdir(folder)).filter((file) => /^(?:licen[cs]e|notice|copying)/i.test(file));
    const texts = await Promise.all(files.map((file) => readFile(`${folder}/${file}`, 'utf8')));
    return [`${name} ${version} (${license})`, ...texts].join('\n\n');
  });
  return (await Promise.all(notices)).join(`\n${'-'.repeat(80)}\n`);
}

/** Leaves a file that is up to date alone, and replaces any other in one step, since a test may be running it. */
async function update(name: string, text: string): Promise<void> {
  if ((await readFile(`dist/${name}`, 'utf8').catch(() => undefined)) === text) return;
  const draft = `dist/.${process.pid}-${basename(name)}`;
  await mkdir(join('dist', dirname(name)), { recursive: true });
  await writeFile(draft, text, { mode: name === 'drover.js' ? 0o755 : 0o644 });
  await rename(draft, `dist/${name}`);
}

/** Files that are shipped as they are, by their names in dist/. */
async function copies(from: string, pattern: string, to: string): Promise<(readonly [string, string])[]> {
  const names = await Array.fromAsync(glob(pattern, { cwd: from }));
  return Promise.all(
    names.map(async (name) => [join(to, name), await readFile(join(from, name), 'utf8')] as const),
  );
}

/** Each stands alone, since `drover init` copies them into a project. */
const sdk = await build({
  entryPoints: ['src/sdk/register.ts', 'src/sdk/testing.ts'],
  outdir: 'dist/sdk',
  bundle: true,
  format: 'esm',
  platform: 'node',
  write: false,
});

/** The console's page. */
const page = await build({
  entryPoints: ['src/page/main.tsx', 'src/page/style.css'],
  outdir: 'dist/page',
  bundle: true,
  format: 'esm',
  minify: true,
  metafile: true,
  write: false,
});

const forNode = {
  outdir: 'dist',
  bundle: true,
  format: 'esm',
  platform: 'node',
  target: 'node24',
  minifyWhitespace: true,
  lineLimit: 200,
  plugins: [requireBuiltins],
  metafile: true,
  write: false,
  logLevel: 'warning',
} satisfies BuildOptions;

/** The CommonJS libraries require Node's own modules. */
const banner = {
  js: "import { createRequire as createNodeRequire } from 'node:module'; const require = createNodeRequire(import.meta.url);",
};

// With splitting, each dynamic import becomes a file, so that a worker loads no other broker's client.
const worker = await build({
  ...forNode,
  entryPoints: ['src/cli/worker-main.ts'],
  entryNames: '[name]-[hash]',
  outExtension: { '.js': '.cjs' },
  splitting: true,
  plugins: [dropUnusedBuiltins],
  define: { 'import.meta.url': 'importMetaUrl' },
});

/** For src/cli/script-loader.ts. esbuild splits only ES modules, so these become CommonJS afterwards. */
const scripts = await Promise.all(
  worker.outputFiles.map(async ({ path, text }) => {
    const { code } = await transform(text, {
      format: 'cjs',
      banner: "'use strict';",
      supported: { 'dynamic-import': false },
      minifyWhitespace: true,
      lineLimit: 200,
    });
    return { path, text: code };
  }),
);
const workerScript = scripts
  .map(({ path }) => basename(path))
  .find((name) => name.startsWith('worker-main-'));

const mainApart: Plugin = {
  name: 'main-apart',
  setup: (bundler) =>
    bundler.onResolve({ filter: /^\.\/main\.ts$/ }, () => ({ path: './main.js', external: true })),
};

/** Each is one file, since Node takes a while over every ES module that it loads. */
const starters = await build({
  ...forNode,
  entryPoints: {
    drover: 'src/cli/drover.ts',
    'handler-thread': 'src/worker/handlers/module/handler-thread.ts',
  },
  banner,
  define: { WORKER_SCRIPT: JSON.stringify(`./${workerScript}`) },
  plugins: [requireBuiltins, mainApart],
});

const { metafile, outputFiles } = await build({
  ...forNode,
  entryPoints: ['src/cli/main.ts'],
  splitting: true,
  banner,
});
const files = new Map([
  ...[...scripts, ...starters.outputFiles, ...outputFiles, ...sdk.outputFiles, ...page.outputFiles].map(
    ({ path, text }) => [relative('dist', path), text] as const,
  ),
  ['sdk/package.json', '{ "type": "module" }\n'],
  ['sdk/index.d.ts', await readFile('src/api/handler-types.ts', 'utf8')],
  [
    'sdk/testing.d.ts',
    (await readFile('src/sdk/testing-types.d.ts', 'utf8')).replace('../api/handler-types.ts', './index.js'),
  ],
  ...(await copies('src/python', '**/{*.py,py.typed,pyproject.toml}', 'python')),
  ...(await copies('src/page', '*.{html,svg}', 'page')),
  ...(await copies('src/templates', '*/*', 'templates')),
  ['package.json', '{ "type": "module" }\n'],
  ['THIRD-PARTY-NOTICES.txt', await noticesFor(Object.keys({ ...metafile.inputs, ...page.metafile.inputs }))],
]);
for (const [name, text] of files) await update(name, text);
const cached = await writeCodeCache('dist');
// A name with a dot in front is the draft of another build.
for await (const entry of glob('dist/**', { withFileTypes: true })) {
  const path = join(entry.parentPath, entry.name);
  if (entry.isFile() && !files.has(relative('dist', path)) && !cached.includes(resolve(path)))
    await rm(path, { force: true });
}
