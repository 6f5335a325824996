import { readFileSync } from 'node:fs';
import type { Page } from 'playwright-core';
import { expect, test } from 'vitest';
import { range } from '../support/basics.ts';
import { accessibilityFaults, useBrowser } from '../support/browser.ts';
import { jsonOf, projectOn } from '../support/command.ts';
import { consoleOn } from '../support/console.ts';
import { rabbitLetters } from '../support/dead-letters.ts';
import { rabbit } from '../support/rabbit.ts';
import { IS_FULL } from '../support/size.ts';

const open = useBrowser();

const HTML = '<img src=x onerror=alert(1)>';
const TRACE = '4bf92f3577b34da6a3ce929d0e0e4736';

const button = (page: Page, name) => page.getByRole('button', { name, exact: typeof name === 'string' });
const confirm = (page: Page, name) =>
  page.getByRole('dialog').getByRole('button', { name, exact: true }).click();
const card = (page: Page, name) => page.getByRole('region', { name, exact: true });
const rowsOf = (page: Page, name) => () => page.getByRole('table', { name }).locator('tbody tr').count();

async function setUp(letters, ...flags) {
  const place = await rabbitLetters(rabbit);
  const channel = await rabbit.channel();
  for (const { body, ...headers } of letters) {
    const history = {
      'drover-group': 'default/jobs',
      'drover-reason': 'permanent-error',
      'drover-dead-at': new Date().toISOString(),
    };
    channel.sendToQueue(place.deadQueue, Buffer.from(body), { headers: { ...history, ...headers } });
  }
  await channel.waitForConfirms();
  const { folder } = projectOn(place.settings);
  const page = await open(`${(await consoleOn(folder, ...flags)).address}#/groups/default/jobs/dead`);
  return {
    retried: () => place.retried(),
    page,
    left: async () => (await jsonOf(['dead', 'list', folder])).items.map(({ id }) => id),
  };
}

test('dead letters are grouped, opened, retried and purged, and their HTML stays text', async () => {
  const { page, retried, left } = await setUp([
    ...range(5).map((n) => ({
      body: `${n}`,
      'drover-id': `n${n}`,
      'drover-error': `HTTP ${n < 3 ? 503 : 404} for order ${n}`,
    })),
    {
      body: `{"html":"${HTML}","big":9007199254740993}`,
      'drover-id': `${HTML}/?#%`,
      'drover-error': `Bad ${HTML}\u202e`,
      'drover-stack': `at ${HTML}`,
      [HTML]: HTML,
      traceparent: `00-${TRACE}-00f067aa0ba902b7-01`,
    },
  ]);
  await expect.poll(rowsOf(page, 'Dead letters')).toBe(6);
  expect(await page.locator('.dead-pattern').allTextContents()).toEqual([
    'HTTP 503 for order *',
    'HTTP 404 for order *',
    'Bad <img src=x onerror=alert(*)>\\u202e',
  ]);
  await page.locator('.dead-age button:not([aria-disabled])').waitFor();
  expect(await accessibilityFaults(page)).toEqual([]);

  await page.getByRole('link', { name: `${HTML}/?#%` }).click();
  await card(page, 'Body').waitFor();
  await page.reload();
  expect(await card(page, 'Body').locator('pre').textContent()).toBe(
    `{\n  "html": "${HTML}",\n  "big": 9007199254740993\n}`,
  );
  expect(await card(page, 'Error').textContent()).toContain(`Bad ${HTML}\\u202eat ${HTML}`);
  expect(await card(page, 'Headers').textContent()).toContain(HTML + HTML);
  expect(await card(page, 'History').textContent()).toContain(TRACE);
  await button(page, 'Hex').click();
  await page.getByText('7b 22 68 74 6d 6c').waitFor();
  expect(await accessibilityFaults(page)).toEqual([]);
  await button(page, 'Purge').click();
  await page.getByRole('dialog').waitFor();
  expect(await page.locator('main img').count()).toBe(0);
  await confirm(page, 'Purge 1 letter');
  await page.getByText('Purged 1 dead letter').waitFor();

  await page.getByRole('link', { name: 'HTTP 503 for order' }).click();
  await button(page, 'Retry 3').click();
  await confirm(page, 'Retry 3 letters');
  await page.getByRole('dialog').waitFor({ state: 'detached' });
  await page.reload();
  await page.getByText('Retried 3 dead letters').waitFor();
  expect((await retried()).toSorted((a, b) => a - b)).toEqual([0, 1, 2]);

  await page.getByRole('link', { name: 'Show all errors' }).click();
  await page.getByRole('searchbox').fill('order 4');
  await button(page, 'Purge 1').click();
  await confirm(page, 'Purge 1 letter');
  await page.getByText('Purged 1 dead letter').waitFor();
  await page.getByText('No letter matches').waitFor();
  expect(await left()).toEqual(['n3']);
});

test.runIf(IS_FULL)(
  'large, binary and empty bodies are shown, and --read-only says why nothing can be purged',
  async () => {
    const large = JSON.stringify(range(300_000));
    const bodies = { large, binary: [0, 255, 65], empty: '' };
    const { page } = await setUp(
      Object.entries(bodies).map(([id, body]) => ({ body, 'drover-id': id })),
      '--read-only',
    );
    async function show(name, text) {
      await page.getByRole('link', { name, exact: true }).click();
      await card(page, 'Body').getByText(text).waitFor();
    }
    await show('binary', '00 ff 41');
    await page.goBack();
    await show('empty', 'The body is empty.');
    await page.goBack();
    await show('large', 'Only the start of these');
    await button(page, 'Fetch all of it').click();
    const [download] = await Promise.all([page.waitForEvent('download'), button(page, 'Save').click()]);
    expect(readFileSync(await download.path(), 'utf8')).toBe(large);
    await button(page, 'Purge').focus();
    expect(await button(page, 'Purge').getAttribute('aria-disabled')).toBe('true');
    expect(await page.getByRole('tooltip').textContent()).toContain('--read-only');
  },
);
