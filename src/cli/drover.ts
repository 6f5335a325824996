#!/usr/bin/env node
// The libraries crash as they load on an older Node, so the version is checked before any of them is.
if (Number.parseInt(process.versions.node) < 24) {
  console.error(
    `Drover needs Node 24 or later, and this is ${process.version}. Install it from nodejs.org; in a clone, node_modules/.bin has it.`,
  );
  process.exit(1);
}
const { main } = await import('./main.ts');
// kubectl completes a plugin's words by running the program of this name.
const isCompleter = process.argv[1]?.endsWith('kubectl_complete-drover');
await main([...(isCompleter ? ['__complete'] : []), ...process.argv.slice(2)]);

export {};
