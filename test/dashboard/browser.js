import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';

export const PHONE = { width: 375, height: 740 };

/** Chromium from PATH. It can look up no name, so it reaches nothing but loopback. */
export async function launch(t) {
  const browser = await chromium.launch({
    executablePath: process.env.PATH.split(delimiter)
      .map((folder) => join(folder, 'chromium'))
      .find((path) => existsSync(path)),
    args: ['--disable-gpu', '--disable-quic', '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1'],
  });
  t.after(() => browser.close());
  return browser;
}

/** An empty page, with the addresses that it will have asked for and the errors that it will have met. */
export async function newPage(t, browser, options = {}) {
  const page = await browser.newPage({ viewport: { width: 1280, height: 900 }, ...options });
  t.after(() => page.close());
  const [requests, errors] = [[], []];
  page.on('request', (request) => requests.push(request.url()));
  page.on('console', (message) => message.type() === 'error' && errors.push(message.text()));
  page.on('pageerror', (error) => errors.push(error.message));
  return { page, requests, errors };
}

/** Waits until something that the selector matches is visible and has this text. */
export function sees(page, selector, hasText) {
  return page.locator(selector, { hasText }).first().waitFor();
}

export async function assertFits(page, viewport) {
  await page.setViewportSize(viewport);
  const { pageWidth, spilling } = await page.locator('html').evaluate((root) => ({
    pageWidth: root.scrollWidth,
    spilling: [...root.querySelectorAll('section')].filter((it) => it.scrollWidth > it.clientWidth).map((it) => it.id),
  }));
  assert.deepEqual({ pageWidth, spilling }, { pageWidth: viewport.width, spilling: [] });
}
