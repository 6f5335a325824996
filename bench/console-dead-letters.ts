// The console on many dead letters, in Chromium: how long it reads and holds them, the server's memory, and the
// page's longest freeze.
//
//   node bench/console-dead-letters.ts [SOURCE...] [SIZE...]
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { chromium } from 'playwright-core';
import { launchOptions } from '../test/support/chromium.ts';
import { manifest, measureEach } from './dead-letter-places.ts';
import { peakMiB } from './usage.ts';

const NOTE_FREEZES = `new PerformanceObserver((list) => {
  for (const { duration } of list.getEntries()) window.freeze = Math.max(window.freeze ?? 0, duration);
}).observe({ type: 'longtask' })`;

async function measure(place, size) {
  const args = ['dist/drover.js', 'ui', manifest, '--port', '0'];
  const server = spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'inherit'] });
  const browser = await chromium.launch(launchOptions);
  try {
    const [address] = await once(createInterface({ input: server.stdout }), 'line');
    const page = await browser.newPage();
    page.setDefaultTimeout(600_000);
    await page.addInitScript(NOTE_FREEZES);
    const button = (name) => page.getByRole('button', { name, exact: true });
    const isRead = () => page.locator('.dead-age button:not([aria-disabled])').waitFor();
    const [all, half] = [size, size / 2].map((count) => count.toLocaleString('en'));

    const figures = {};
    async function timed(name, work) {
      const startedAt = performance.now();
      await work();
      figures[name] = Number(((performance.now() - startedAt) / 1000).toFixed(1));
      console.error(`${size} letters, ${name}: ${figures[name]} s`);
    }
    await page.goto(`${address}#/groups/default/jobs/dead`);
    await timed('first look', async () => {
      await timed('first group', () => page.locator('.dead-pattern').first().waitFor());
      await isRead();
    });
    const api = `${address}api/groups/default/jobs/dead`;
    figures['read by then'] = ((await (await fetch(api)).json()) as any).snapshot.total;
    if (await button('Read all').isVisible())
      await timed('read all', async () => {
        await button('Read all').click();
        await button('Stop').waitFor();
        await isRead();
      });
    await button(`Retry all ${all}`).waitFor();
    await timed('search', async () => {
      await page.getByRole('searchbox').fill('odd');
      await button(`Retry ${half}`).waitFor();
    });
    await timed('open one', async () => {
      await page.locator('.dead-id').first().click();
      await page.getByRole('group', { name: 'The body', exact: true }).waitFor();
    });
    await page.goBack();
    await timed('retry half', async () => {
      await button(`Retry ${half}`).click();
      await button(`Retry ${half} letters`).click();
      await page.getByText(`Retried ${half} dead letters`).waitFor();
    });
    const retried = await place.retried();
    assert.deepEqual(
      [new Set(retried).size, retried.filter((number) => number % 2).length],
      [size / 2, size / 2],
    );
    return {
      ...figures,
      'peak MiB': peakMiB(server.pid),
      'freeze ms': await page.evaluate('window.freeze ?? "under 50"'),
    };
  } finally {
    await browser.close();
    server.kill('SIGINT');
    await once(server, 'close');
  }
}

await measureEach(measure, [200_000]);
