// Takes docs/status-page.png: a minute of real load, with a failover in it. Build first.
// Usage: node test/status-page/screenshot.js [file]
import { setTimeout as delay } from 'node:timers/promises';
import { startPostgres } from '../support/postgres.js';
import { startSidecar } from '../support/sidecar.js';
import { launchBrowser } from './browser.js';

const [path = 'docs/status-page.png'] = process.argv.slice(2);
const postgres = await startPostgres({ standbys: 1 });
let sidecar, browser, load;
try {
  sidecar = await startSidecar({ url: postgres.url() });
  await sidecar.rows('create table visits (at timestamptz)');
  browser = await launchBrowser();
  const page = await browser.newPage({ viewport: { width: 1180, height: 600 }, deviceScaleFactor: 1.5 });
  await page.goto(`${sidecar.httpUrl}/status`);
  // The statements sleep, so that they hold connections without loading the machine.
  load = setInterval(() => {
    const seconds = (0.3 + 0.12 * Math.sin(Date.now() / 3000)) * (0.5 + Math.random());
    const kind = Math.random();
    const sql = `${kind < 0.15 ? 'insert into visits ' : ''}select now() from pg_sleep(?)`;
    sidecar.query(sql, [seconds], { access: kind > 0.75 ? 'read' : 'auto' }).catch(() => undefined);
  }, 50);
  await delay(26_000);
  await postgres.primary.kill();
  await delay(4000);
  await postgres.standby.promote();
  await delay(7000);
  await postgres.primary.rejoin(postgres.standby);
  await delay(23_000);
  await page.screenshot({ path, fullPage: true });
} finally {
  clearInterval(load);
  await Promise.all([browser?.close(), sidecar?.stop()]);
  await postgres.stop();
}
