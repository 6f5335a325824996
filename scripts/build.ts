// Bundles the command into dist/, which then needs nothing but Node.
import { chmod, rm, writeFile } from 'node:fs/promises';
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

await rm('dist', { recursive: true, force: true });
await build({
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
  logLevel: 'warning',
});
await writeFile('dist/package.json', '{ "type": "module" }\n');
await chmod('dist/drover.js', 0o755);
