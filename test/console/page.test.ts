import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Page } from 'playwright-core';
import { expect, test } from 'vitest';
import { range, uniqueName, until } from '../support/basics.ts';
import { accessibilityFaults, useBrowser } from '../support/browser.ts';
import { consoleOn } from '../support/console.ts';
import { rabbit } from '../support/rabbit.ts';
import { manifestOf, startRunner } from '../support/runner.ts';
import { scratch } from '../support/scratch.ts';
import { IS_FULL } from '../support/size.ts';

const open = useBrowser();

const HTML = '<img src=x onerror=alert(1)>';
const secretIn = (namespace) => ({
  apiVersion: 'v1',
  kind: 'Secret',
  metadata: { name: 'broker', namespace },
  stringData: { url: rabbit.url },
});
const HANDLER = `export default async ({ text, key, headers }, { log }) => {
  if (text() === 'hold') await new Promise(() => {});
  if (text() === 'bad') throw Object.assign(new Error('Bad ${HTML}'), { permanent: true });
  log.info({ text: text(), key, customer: headers.customer }, 'done');
}`;

const groupOn = (queue, name, namespace, spec = {}) => ({
  apiVersion: 'drover.dev/v1',
  kind: 'ConsumerGroup',
  metadata: { name, namespace },
  spec: {
    source: { rabbitmq: { secretName: 'broker', queue } },
    handler: { module: { inline: HANDLER } },
    ...spec,
  },
});

const namesIn = (page: Page) => page.locator('.row-link').allTextContents();
const textOf = (page: Page, selector) => () => page.locator(selector).allInnerTexts().then(String);
const focused = (page: Page) => () =>
  page.locator(':focus').evaluate((element) => element.ariaLabel ?? element.textContent);
const button = (page: Page, name) => page.getByRole('button', { name, exact: true });
const confirm = (page: Page, name) =>
  page.getByRole('dialog').getByRole('button', { name, exact: true }).click();

test('a user finds a group, watches it, sends to it, and pauses and resumes it', async () => {
  const [orders, mail] = [await rabbit.createQueue({}, uniqueName(HTML)), await rabbit.createQueue()];
  await rabbit.publish(mail, ['one', 'two', 'three']);
  const folder = scratch();
  const runner = startRunner(
    folder,
    manifestOf(
      groupOn(orders, 'orders', 'shop', {
        replicas: 1,
        timeout: '1h',
        tenants: { header: 'customer', concurrency: 2 },
      }),
      groupOn(mail, 'mail', 'office', { paused: true }),
      groupOn(uniqueName('missing'), 'stock', 'shop'),
      secretIn('shop'),
      secretIn('office'),
    ),
  );
  const page = await open((await consoleOn(folder)).address);

  await expect.poll(textOf(page, 'tbody tr:first-child')).toMatch(/^stock[^]*Queue not found/);
  await expect.poll(textOf(page, 'tr:has-text("mail")')).toMatch(/Paused\s+3\s/);
  expect(await page.getByRole('row', { name: 'stock' }).locator('[data-label=Waiting]').innerText()).toMatch(
    /unknown/,
  );
  expect(await accessibilityFaults(page)).toEqual([]);

  await page.getByRole('button', { name: 'Paused 1' }).click();
  await expect.poll(() => namesIn(page)).toEqual(['mail']);
  await page.getByLabel('Namespace').selectOption('shop');
  await page.getByText('No group matches').waitFor();
  await button(page, 'Clear the filters').click();
  await button(page, 'Group').click();
  await expect.poll(() => namesIn(page)).toEqual(['mail', 'orders', 'stock']);
  await page.keyboard.press('/');
  await page.keyboard.type('shop/ord');
  await expect.poll(() => namesIn(page)).toEqual(['orders']);
  await page.reload();
  await expect.poll(() => namesIn(page)).toEqual(['orders']);

  await page.getByRole('link', { name: 'orders', exact: true }).press('Enter');
  await expect.poll(focused(page)).toBe('orders');
  expect(await page.title()).toBe('orders · Drover');

  await button(page, 'Send a message').click();
  await page.getByLabel('Body').fill('héllo');
  await page.getByLabel('Key').fill('k1');
  await page.getByLabel('Headers').fill('customer');
  await confirm(page, 'Send');
  await page.getByText('Write each header as').waitFor();
  expect(await accessibilityFaults(page)).toEqual([]);
  await page.getByLabel('Headers').fill('customer: acme');
  await confirm(page, 'Send');
  await expect.poll(textOf(page, '.outcome')).toMatch(/Sent 1 message/);
  await expect.poll(focused(page)).toBe('Send a message');
  await expect
    .poll(() => runner.logged('done'))
    .toMatchObject([{ text: 'héllo', key: 'k1', customer: 'acme' }]);

  await rabbit.publish(orders, ['bad']);
  await rabbit.publish(orders, ['hold'], { messageId: 'order-7', headers: { customer: HTML } });
  await expect.poll(textOf(page, '.workers')).toContain(`Bad ${HTML}`);
  await expect.poll(textOf(page, '.workers')).toContain('order-7');
  await expect.poll(textOf(page, '.tenants')).toContain(HTML);
  expect(await page.locator('.group-name').innerText()).toContain(HTML);
  expect(await page.locator('main img').count()).toBe(0);
  await page.getByRole('img', { name: /^Backlog\..* Running: (steady at|from \d+ to) 1 / }).waitFor();
  expect(await accessibilityFaults(page)).toEqual([]);

  await button(page, 'Pause').click();
  await confirm(page, 'Pause');
  await button(page, 'Resume').waitFor();
  await page.reload();
  await expect.poll(textOf(page, '.group-name .badge')).toBe('Paused');
  await rabbit.publish(orders, ['later']);
  await button(page, 'Resume').click();
  await button(page, 'Pause').waitFor();
  await expect.poll(() => runner.logged('done').map(({ text }) => text)).toContain('later');
});

test('a read-only console says why, works by keyboard in a narrow window, and says what has gone', async () => {
  const queue = await rabbit.createQueue();
  await rabbit.publish(queue, range(7).map(String));
  const [mail, spare] = ['mail', 'spare'].map((name) => groupOn(queue, name, 'office'));
  const folder = scratch({ 'drover.yaml': manifestOf(mail, spare, secretIn('office')) });
  const ui = await consoleOn(folder, '--read-only');
  const page = await open(`${ui.address}#/groups/office/spare`, { viewport: { width: 360, height: 700 } });
  const overflow = () => page.evaluate('document.documentElement.scrollWidth > innerWidth');

  await expect.poll(textOf(page, '.key-figures')).toMatch(/^Waiting\s+7\s/);
  expect(await overflow()).toBe(false);
  await page.keyboard.press('Tab');
  expect(await focused(page)()).toBe('Skip to the content');
  await page.keyboard.press('Enter');
  await page.keyboard.press('Tab');
  expect(await focused(page)()).toBe('Send a message');
  expect(await button(page, 'Send a message').isDisabled()).toBe(true);
  expect(await page.getByRole('tooltip').innerText()).toContain('without --read-only');
  await page.keyboard.press('Enter');
  expect(await page.getByRole('dialog').count()).toBe(0);

  writeFileSync(join(folder, 'drover.yaml'), manifestOf(mail, secretIn('office')));
  await expect.poll(textOf(page, '[role=alert]')).toContain('There is no group office/spare');

  await button(page, 'Dark theme').click();
  await page.getByRole('link', { name: 'Groups', exact: true }).click();
  await expect.poll(focused(page)).toBe('Groups');
  await page.reload();
  await expect.poll(() => namesIn(page)).toEqual(['mail']);
  expect(await page.evaluate('getComputedStyle(document.body).colorScheme')).toBe('dark');
  expect(await overflow()).toBe(false);
  await button(page, "The system's theme").click();

  await expect.poll(textOf(page, '[data-label=Waiting]')).toBe('7');
  await ui.stop();
  await expect
    .poll(textOf(page, '[role=alert]'))
    .toMatch(/Disconnected[^]*start it again[^]*What you see is from/);
  expect(await textOf(page, '.out-of-date [data-label=Waiting]')()).toBe('7');
  expect(await accessibilityFaults(page)).toEqual([]);
});

test.runIf(IS_FULL)(
  'a long list has pages, a hidden tab asks nothing, and an old address says so',
  async () => {
    const queue = await rabbit.createQueue();
    const groups = range(60).map((number) => groupOn(queue, `group-${number + 1}`, 'shop'));
    const folder = scratch({ 'drover.yaml': manifestOf(...groups, secretIn('shop')) });
    const ui = await consoleOn(folder);
    const page = await open(`${ui.address}#/?sort=name`);
    await button(page, 'Next page').last().click();
    await page.reload();
    await expect.poll(() => namesIn(page)).toEqual(range(10).map((number) => `group-${number + 51}`));

    // A headless tab is never hidden, so the page is told that it is. Its clock is the test's from here on.
    await page.clock.install();
    await page.reload();
    await page.getByText('51–60 of 60 groups').first().waitFor();
    const setHidden = (value) =>
      page.evaluate(`Object.defineProperty(document, 'hidden', { value: ${value}, configurable: true });
      document.dispatchEvent(new Event('visibilitychange'))`);
    await setHidden(true);
    await page.evaluate(
      'window.asked = 0; const { fetch } = window; window.fetch = (...all) => (asked++, fetch(...all)); 0',
    );
    await page.clock.runFor(60_000);
    expect(await page.evaluate('asked')).toBe(0);

    ui.child.kill('SIGINT');
    await ui.ended;
    await consoleOn(folder, '--port', new URL(ui.address).port);
    await setHidden(false);
    await expect.poll(textOf(page, '[role=alert]')).toMatch(/Old address/);
  },
);

test.runIf(IS_FULL)('a user promotes a canary, and undoes it', async () => {
  const queue = await rabbit.createQueue();
  const manifest = (version) =>
    manifestOf(
      groupOn(queue, 'jobs', 'default', {
        replicas: 1,
        config: { version },
        rollout: { canary: { messages: 1000 } },
      }),
      secretIn('default'),
    );
  const folder = scratch();
  const runner = startRunner(folder, manifest(1));
  await rabbit.publish(queue, range(20).map(String));
  await until(() => runner.count('done') === 20);
  const page = await open(`${(await consoleOn(folder)).address}#/groups/default/jobs`);
  await runner.edit(manifest(2));

  await expect.poll(textOf(page, '.revision h3')).toMatch(/^Stable \w+,(Canary|On probation) \w+$/);
  expect(await accessibilityFaults(page)).toEqual([]);
  await button(page, 'Promote').click();
  await confirm(page, 'Promote');
  await expect.poll(textOf(page, '.outcome')).toMatch(/is promoted/);
  await button(page, 'Promote').waitFor({ state: 'detached' });
  await button(page, 'Undo').click();
  await confirm(page, 'Undo');
  await expect.poll(textOf(page, '.outcome')).toMatch(/is undone/);
  await expect.poll(textOf(page, 'section:has(.revision) .badge')).toBe('Rolled back');
});
