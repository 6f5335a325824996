// Debian's Chromium, for the tests of the console.
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { chromium, type Browser, type BrowserContextOptions, type Page } from 'playwright-core';
import { afterAll, expect, onTestFinished } from 'vitest';
import { launchOptions } from './chromium.ts';

const AXE = readFileSync(createRequire(import.meta.url).resolve('axe-core/axe.min.js'), 'utf8');
/** Chromium logs each request that fails. The page shows those itself, and tests cause them. */
const FAILED_REQUEST = /^Failed to load resource/;

/**
 * Call it at the top of a file, which then has one browser. It gives a function that opens a page for one test.
 * That test fails if the page breaks its content security policy, logs an error, or asks another host for anything.
 */
export function useBrowser(): (url: string, options?: BrowserContextOptions) => Promise<Page> {
  let browser: Promise<Browser> | undefined;
  afterAll(async () => (await browser)?.close());

  return async (url, options) => {
    browser ??= chromium.launch(launchOptions);
    const context = await (
      await browser
    ).newContext({ reducedMotion: 'reduce', locale: 'en-GB', ...options });
    context.setDefaultTimeout(60_000);
    const faults: string[] = [];
    onTestFinished(async () => {
      await context.close();
      expect(faults).toEqual([]);
    });
    const { origin } = new URL(url);
    context.on('request', (request) => {
      if (new URL(request.url()).origin !== origin) faults.push(`A request to ${request.url()}`);
    });
    context.on('weberror', (error) => faults.push(String(error.error().stack)));
    context.on('console', (message) => {
      const isFailedCall = FAILED_REQUEST.test(message.text()) && message.location().url.includes('/api/');
      if (message.type() === 'error' && !isFailedCall)
        faults.push(`${message.text()} ${message.location().url}`);
    });
    await context.addInitScript(
      `addEventListener('securitypolicyviolation', (event) => console.error('Against the policy:', event.violatedDirective))`,
    );
    const page = await context.newPage();
    await page.goto(url);
    return page;
  };
}

/** What axe finds wrong with the page as it is now, in light and in dark. Expect `[]`. */
export async function accessibilityFaults(page: Page): Promise<string[]> {
  // What the debugger evaluates is not subject to the page's policy.
  if (!(await page.evaluate('"axe" in window'))) await page.evaluate(AXE);
  const faults: string[] = [];
  for (const colorScheme of ['dark', 'light'] as const) {
    await page.emulateMedia({ colorScheme });
    // Only colours differ between the two. To preload is to fetch the styles, which the policy may forbid.
    const options = {
      preload: false,
      resultTypes: ['violations'],
      ...(colorScheme === 'dark' && { runOnly: ['color-contrast'] }),
    };
    const { violations } = await page.evaluate<any>(`axe.run(${JSON.stringify(options)})`);
    for (const { id, nodes } of violations)
      for (const { html, failureSummary } of nodes)
        faults.push(`${colorScheme}, ${id}: ${html}\n${failureSummary}`);
  }
  return faults;
}
