// `drover ui`, and its API as the page calls it.
import { join } from 'node:path';
import { until } from './basics.ts';
import { startDrover } from './command.ts';

/** `args` follow `drover ui`. `get` and `post` take what follows `api/`, and fail unless the status is 200. */
export async function startConsole(args, options = {}) {
  const running = startDrover(['ui', '--port', '0', ...args], options);
  let result;
  void running.ended.then((ended) => (result = ended));
  await until(() => result ?? running.stdout().endsWith('\n'));
  if (result) throw new Error(`drover ui ended with ${result.code}: ${result.stderr}`);
  const address = running.stdout().trim();

  /** With a body, it is a POST. */
  async function call(path, body?) {
    const post = {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify(body),
    };
    const response = await fetch(`${address}api/${path}`, body === undefined ? {} : post);
    return { status: response.status, json: (await response.json()) as any };
  }
  async function succeed(path, body?) {
    const { status, json } = await call(path, body);
    if (status !== 200) throw new Error(`${status} ${json.problem.reason}: ${json.problem.message}`);
    return json;
  }
  return {
    ...running,
    address,
    call,
    get: (path) => succeed(path),
    post: (path, body = {}) => succeed(path, body),
    stop: () => (running.child.kill('SIGINT'), running.ended),
  };
}

/** On a folder's drover.yaml. It finds the run that `startRunner` has started there. */
export const consoleOn = (folder, ...flags) =>
  startConsole([join(folder, 'drover.yaml'), ...flags], { env: { TMPDIR: folder } });
