import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { cacheOf, scriptLoader } from '../../src/cli/script-loader.ts';
import { scratch } from '../support/scratch.ts';

const SCRIPTS = {
  'a.cjs': "module.exports = () => [require('./b.cjs'), require('node:path').sep, importMetaUrl];",
  'b.cjs': "module.exports = { get word() { return 'one' } };",
};

function compiled() {
  const folder = scratch(SCRIPTS);
  execFileSync(process.execPath, ['scripts/code-cache.ts', folder]);
  return (name) => pathToFileURL(join(folder, name));
}

test('another process runs even inner functions from the cache', () => {
  const urlOf = compiled();
  // V8 checks only the length, so the old word shows where the code came from.
  writeFileSync(urlOf('b.cjs'), SCRIPTS['b.cjs'].replace('one', 'two'));
  const code = `
    import { scriptLoader } from './src/cli/script-loader.ts';
    console.log(scriptLoader('${urlOf('').href}/')('./b.cjs').word);`;
  expect(String(execFileSync(process.execPath, ['--input-type=module', '-e', code]))).toBe('one\n');
});

test('scripts run with a damaged cache, and each runs once', () => {
  const urlOf = compiled();
  writeFileSync(cacheOf(urlOf('a.cjs')), readFileSync(cacheOf(urlOf('a.cjs'))).subarray(0, 100));
  const load = scriptLoader(urlOf('drover.js').href);
  const [b, ...rest] = (load('./a.cjs') as any)();
  expect([b.word, ...rest]).toEqual(['one', '/', urlOf('a.cjs').href]);
  expect(load('./b.cjs')).toBe(b);
});

test('scripts run with no cache', () => {
  const load = scriptLoader(pathToFileURL(join(scratch(SCRIPTS), 'drover.js')).href);
  expect(load('./b.cjs')).toEqual({ word: 'one' });
});
