// Bundles the command into dist/, which then needs nothing but Node.
import { glob, mkdir, readdir, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { basename, dirname, join, relative } from 'node:path';
import { build, type Plugin } from 'esbuild';

/** Importing one of Node's modules loads all that it would load on demand: for node:http, a whole HTTP client. */
const requireBuiltins: Plugin = {
  name: 'require-builtins',
  setup(bundler) {
    bundler.onResolve({ filter: /^node:/ }, ({ path, kind }) =>
      kind === 'import-statement' ? { path, namespace: 'builtin' } : undefined,
    );
    bundler.onLoad({ filter: /./, namespace: 'builtin' }, ({ path }) => ({
      contents: `module.exports = process.getBuiltinModule('${path}');`,
    }));
  },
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

const { metafile, outputFiles } = await build({
  entryPoints: {
    drover: 'src/cli/drover.ts',
    'handler-thread': 'src/worker/handlers/module/handler-thread.ts',
  },
  outdir: 'dist',
  bundle: true,
  // Each dynamic import becomes a file, so that a worker loads neither Kubernetes' client nor another broker's.
  splitting: true,
  format: 'esm',
  platform: 'node',
  target: 'node24',
  minifyWhitespace: true,
  lineLimit: 200,
  // The CommonJS libraries require Node's own modules.
  banner: {
    js: "import { createRequire as createNodeRequire } from 'node:module'; const require = createNodeRequire(import.meta.url);",
  },
  plugins: [requireBuiltins],
  metafile: true,
  write: false,
  logLevel: 'warning',
});
const files = new Map([
  ...[...outputFiles, ...sdk.outputFiles, ...page.outputFiles].map(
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
// A name with a dot in front is the draft of another build.
for await (const entry of glob('dist/**', { withFileTypes: true })) {
  const path = join(entry.parentPath, entry.name);
  if (entry.isFile() && !files.has(relative('dist', path))) await rm(path, { force: true });
}
