// Each measure runs one contender once, on a queue of its own, and gives its figures.
import { connect } from 'node:net';
import { once } from 'node:events';
import { setTimeout } from 'node:timers/promises';
import { range, until } from '../../test/support/basics.ts';
import { freePort } from '../../test/support/ports.ts';
import { cpuSeconds, peakMiB, residentMiB } from '../usage.ts';
import { drover, fileOf, now, startProcess } from './contenders.ts';
import { fill, SMALL_BODY } from './sources.ts';
import { median } from './statistics.ts';

const MIB = 1024 * 1024;
const GAP_MS = 10;

export const rateOf = (first, last) => (1000 * (last.done - first.done)) / (last.at - first.at);

/** Fills a new queue, has `measure` start what consumes it, and clears up. */
export async function onQueue(source, backlog, measure) {
  const queue = await source.createQueue();
  const started: any[] = [];
  try {
    await fill(queue, backlog);
    return await measure(queue, (process) => started.push(process) && process);
  } finally {
    for (const process of started.toReversed()) await process.stop();
    await queue.remove();
  }
}

export function throughput(source, contender, backlog) {
  return onQueue(source, backlog, async (queue, keep) => {
    const { reports, handled } = keep(contender(queue, backlog));
    await handled(backlog);
    return { 'messages/s': rateOf(reports[0], reports[1]) };
  });
}

export function httpThroughput(source, contender, backlog) {
  return onQueue(source, backlog, async (queue, keep) => {
    const port = await freePort();
    const url = `http://127.0.0.1:${port}/`;
    const { reports, handled } = keep(startProcess([fileOf('web-server'), String(port)], backlog));
    await until(() => once(connect(port, '127.0.0.1').end(), 'connect'));
    const loop = ['rabbitmq-http', ...queue.loop.slice(1), url];
    keep(contender({ ...queue, loop, fields: { handler: { http: { url } } } }, backlog));
    await handled(backlog);
    return { 'messages/s, by HTTP': rateOf(reports[0], reports[1]) };
  });
}

/** One message waits as the process starts. Then it is left idle, and then messages come at 100 a second. */
export function lightLoad(source, contender, { idleMs, messages }) {
  return onQueue(source, 1, async (queue, keep) => {
    const { pid, startedAt, reports, handled } = keep(contender(queue, 1));
    await handled(1);
    await setTimeout(idleMs);
    const idle = residentMiB(pid);
    const sentAt: number[] = [];
    const [firstAt, cpuBefore] = [now(), cpuSeconds(pid)];
    for (const index of range(messages)) {
      await setTimeout(Math.max(0, firstAt + index * GAP_MS - now()));
      sentAt.push(now());
      await queue.publish([SMALL_BODY]);
    }
    await handled(1 + messages);
    return {
      'start, ms': reports[0].at - startedAt,
      'idle, MiB': idle,
      'at 100/s, MiB': residentMiB(pid),
      'at 100/s, millicores': (1e6 * (cpuSeconds(pid) - cpuBefore)) / (now() - firstAt),
      'delay, ms': median(sentAt.map((at, index) => reports[1 + index].at - at)),
    };
  });
}

/** Drover alone: its rate, and its memory after each fifth of the backlog. */
export function longRun(source, backlog) {
  return onQueue(source, backlog, async (queue, keep) => {
    const { reports, handled } = keep(drover(queue, backlog / 5));
    await handled(backlog);
    return {
      'messages/s': Math.round(rateOf(reports[0], reports.at(-1))),
      'MiB by fifths': reports
        .slice(1)
        .map(({ mib }) => mib)
        .join(' '),
    };
  });
}

/** Drover alone: its peak memory on a backlog of bodies of 16 MiB, less room for headers, with a handler that takes 0.2 s. */
export function largeBodies(source, { count, fields, afterSmall = 0 }) {
  return onQueue(source, afterSmall, async (queue, keep) => {
    await fill(queue, count, Buffer.alloc(16 * MIB - 1024, 'x'));
    const inline = `
      import handle from ${JSON.stringify(fileOf('probe'))};
      export default ({ body }) => new Promise((resolve) => setTimeout(resolve, body.length > 200 ? 200 : 0)).then(handle);`;
    const all = afterSmall + count;
    const { pid, handled } = keep(
      drover({ ...queue, fields: { handler: { module: { inline } }, ...fields } }, all),
    );
    await handled(all);
    return peakMiB(pid);
  });
}
