import { chromium } from 'playwright-core';
import { findCommand } from '../support/conditions.js';

export const CHROMIUM = findCommand('chromium') ?? findCommand('chromium-browser');

export function launchBrowser() {
  return chromium.launch({
    executablePath: CHROMIUM,
    args: [
      '--disable-gpu',
      '--disable-quic',
      '--no-first-run',
      '--disable-background-networking',
      '--disable-component-update',
      '--disable-sync',
    ],
  });
}
