#!/usr/bin/env node
import type * as Main from './main.ts';

/** The build's name for worker-main.ts. */
declare const WORKER_SCRIPT: string;

// The libraries crash as they load on an older Node, so the version is checked before any of them is.
if (Number.parseInt(process.versions.node) < 24) {
  console.error(
    `Drover needs Node 24 or later, and this is ${process.version}. Install it from nodejs.org; in a clone, node_modules/.bin has it.`,
  );
  process.exit(1);
}
// kubectl completes a plugin's words by running the program of this name.
const isCompleter = process.argv[1]?.endsWith('kubectl_complete-drover');
const args = [...(isCompleter ? ['__complete'] : []), ...process.argv.slice(2)];
const isWorker = args[0] === 'worker' || args[0] === 'child';
const { main } = (
  isWorker
    ? (await import('./script-loader.ts')).scriptLoader(import.meta.url)(WORKER_SCRIPT)
    : await import('./main.ts')
) as typeof Main;
await main(args);
