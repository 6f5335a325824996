import { existsSync } from 'node:fs';
import { mkdir, writeFile } from 'node:fs/promises';
import { basename, join, resolve } from 'node:path';
import { shellWord } from '../../common/text.ts';
import { printLines } from '../print.ts';
import type { Choices } from './choices.ts';
import { projectFiles } from './project.ts';

/** It leaves room for the suffixes of a table's indexes. */
const MAX_NAME_LENGTH = 48;

export async function init(
  folder: string,
  options: Omit<Choices, 'name'> & { name?: string },
): Promise<void> {
  const name = options.name ?? nameFrom(basename(resolve(folder)));
  if (name !== nameFrom(name))
    throw new Error(
      `--name must be up to ${MAX_NAME_LENGTH} lower-case letters, digits and '-'. Try: ${nameFrom(name)}`,
    );
  const files = projectFiles({ ...options, name });
  const taken = Object.keys(files).filter((file) => existsSync(join(folder, file)));
  if (taken.length > 0)
    throw new Error(`${folder} already has ${taken.join(', ')}. Nothing was written. Name another folder.`);
  await mkdir(folder, { recursive: true });
  for (const [file, text] of Object.entries(files)) await writeFile(join(folder, file), text, { flag: 'wx' });

  const isDeployable = 'secret.yaml' in files;
  await printLines([
    `Wrote ${Object.keys(files).join(', ')}.`,
    '',
    isDeployable ? "To run it here, put the broker's address in secret.yaml, and then:" : 'To run it:',
    ...(resolve(folder) === resolve() ? [] : [`  cd ${shellWord(folder)}`]),
    '  drover send . world',
    '  drover run .',
    ...(isDeployable
      ? ['', 'To run it on Kubernetes, from the same folder:', ...deploySteps(name, 'Dockerfile' in files)]
      : []),
  ]);
}

function nameFrom(text: string): string {
  const plain = text.toLowerCase().replace(/[^a-z0-9]+/g, '-');
  return plain.slice(0, MAX_NAME_LENGTH).replace(/^-|-$/g, '') || 'jobs';
}

function deploySteps(name: string, hasImage: boolean): string[] {
  const build = `  docker build --build-arg DROVER_IMAGE=... -t REGISTRY/${name}:1 .   # Push it, and name it in drover.yaml`;
  return [
    ...(hasImage ? [build] : []),
    `  kubectl create secret generic ${name}-broker --from-literal=url=...`,
    '  kubectl apply -k .',
  ];
}
