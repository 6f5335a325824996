import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';

const INSTALL = 'source test/rig/common; once "$1" npm install --silent --ignore-scripts "$@" --prefix';

/** Installs npm packages into the rig's cache, once, and gives their folder. Each is written as NAME@VERSION. */
export const installPeer = (...packages) =>
  execFileSync('bash', ['-c', INSTALL, 'bash', ...packages], { encoding: 'utf8' }).trim();

export const versionIn = (folder, name): string =>
  JSON.parse(readFileSync(`${folder}/node_modules/${name}/package.json`, 'utf8')).version;
