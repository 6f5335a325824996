// Takes docs/console.png: the console as a real burst drains. It needs Chromium, and looks best with the font Inter.
import { setTimeout } from 'node:timers/promises';
import { chromium, type Browser } from 'playwright-core';
import { launchOptions } from '../test/support/chromium.ts';
import { startScene } from './console-scene.ts';

const WIDTH = 1200;

/** From the top of the page to just below an element. */
async function shoot(
  browser: Browser,
  url: string,
  colorScheme: 'light' | 'dark',
  last: string,
): Promise<string> {
  const page = await browser.newPage({ colorScheme, viewport: { width: WIDTH, height: 1200 } });
  await page.goto(url);
  const { y = 0, height = 0 } = (await page.locator(last).boundingBox()) ?? {};
  const image = await page.screenshot({
    clip: { x: 0, y: 0, width: WIDTH, height: Math.round(y + height) + 15 },
  });
  return `<img src="data:image/png;base64,${image.toString('base64')}">`;
}

const browser = await chromium.launch(launchOptions);
const scene = await startScene();
try {
  await setTimeout(92_000);
  const views = await Promise.all([
    shoot(browser, scene.address, 'light', '.groups'),
    shoot(browser, `${scene.address}#/groups/shop/orders`, 'dark', '.charts'),
  ]);
  const page = await browser.newPage({ viewport: { width: WIDTH, height: 1 } });
  await page.setContent(`<body style="margin: 0; display: grid">${views.join('')}</body>`);
  await page.screenshot({ path: 'docs/console.png', fullPage: true });
} finally {
  await Promise.all([browser.close(), scene.stop()]);
}
