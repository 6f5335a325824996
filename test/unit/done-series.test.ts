import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { expect, test } from 'vitest';
import { DoneSeries } from '../../src/worker/handlers/module/done-series.ts';
import { range } from '../support/basics.ts';

test('a success joins a series until that is taken, or something else is posted', () => {
  const main = new DoneSeries();
  const thread = new DoneSeries(main.memory);
  expect([thread.add(1), thread.add(2), main.take()]).toEqual(['begun', 'joined', [1, 2]]);
  expect(thread.add(2 ** 40)).toBe('begun');
  thread.close();
  expect([thread.add(4), main.take(), thread.add(5)]).toEqual(['refused', [2 ** 40], 'begun']);
});

test('a full series loses no id', () => {
  const series = new DoneSeries();
  const refused = range(2000).filter((id) => series.add(id) === 'refused');
  expect(refused.length).toBeGreaterThan(0);
  expect([...series.take(), ...refused]).toEqual(range(2000));
});

test('between two threads, each id arrives once and in order', async () => {
  const series = new DoneSeries();
  const code = `
    const { parentPort, workerData } = require('node:worker_threads');
    const series = new (require('./src/worker/handlers/module/done-series.ts').DoneSeries)(workerData);
    for (let id = 0; id < 20_000; id++) {
      const result = series.add(id);
      if (result === 'refused') series.close();
      if (result !== 'joined') parentPort.postMessage(result === 'begun' ? 'series' : id);
    }`;
  const ids: number[] = [];
  const worker = new Worker(code, { eval: true, workerData: series.memory, execArgv: [] });
  worker.on('message', (message) => ids.push(...(message === 'series' ? series.take() : [message])));
  await once(worker, 'exit');
  expect(ids).toEqual(range(20_000));
});
