// A real Prometheus that scrapes one target several times a second.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { findCommand, freePort } from '../support/conditions.js';
import { send } from '../support/sidecar.js';

export const [prometheus, promtool] = ['prometheus', 'promtool'].map(findCommand);

// The shell kills the server when our end of the pipe closes, however we die.
const GUARD = '"$@" & read _; kill -9 $!; wait';

export async function startPrometheus(targetUrl) {
  const folder = mkdtempSync(join(tmpdir(), 'outrigger-prometheus-'));
  const address = `127.0.0.1:${await freePort()}`;
  const job = { job_name: 'outrigger', static_configs: [{ targets: [new URL(targetUrl).host] }] };
  writeFileSync(
    join(folder, 'prometheus.yml'),
    JSON.stringify({ global: { scrape_interval: '500ms' }, scrape_configs: [job] }),
  );
  const flags = [
    '--config.file=prometheus.yml',
    '--storage.tsdb.path=data',
    `--web.listen-address=${address}`,
  ];
  const guard = spawn('sh', ['-c', GUARD, 'sh', prometheus, ...flags], {
    cwd: folder,
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  return {
    /** The values of an instant query. */
    async query(query) {
      const { body } = await send(`http://${address}/api/v1/query?${new URLSearchParams({ query })}`);
      if (body.status !== 'success') throw new Error(`${query}: ${body.error}`);
      return body.data.result.map(({ value }) => Number(value[1]));
    },
    async stop() {
      guard.stdin.end();
      await once(guard, 'exit');
      rmSync(folder, { recursive: true, force: true });
    },
  };
}
