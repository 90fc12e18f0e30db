// Real redis-server processes on loopback: single, with TLS, behind Sentinel, or as a Cluster.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { findCommand, freePort, until } from './conditions.js';

export const redisServer = findCommand('redis-server');

const HOST = '127.0.0.1';
// The shell prints the server's process id, and kills it when our end of the pipe closes, however we die.
const GUARD = '"$@" >/dev/null & echo $!; read _; kill -9 $! 2>/dev/null; wait';

/** A self-signed certificate for loopback: `{cert, certFile, keyFile, remove()}`. */
export function createCertificate() {
  const folder = mkdtempSync(join(tmpdir(), 'outrigger-redis-tls-'));
  const [certFile, keyFile] = [join(folder, 'cert.pem'), join(folder, 'key.pem')];
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=redis';
  const args = ['-addext', `subjectAltName=IP:${HOST}`, '-keyout', keyFile, '-out', certFile];
  execFileSync('openssl', [...request.split(' '), ...args], { stdio: 'ignore' });
  const remove = () => rmSync(folder, { recursive: true, force: true });
  return { cert: readFileSync(certFile, 'utf8'), certFile, keyFile, remove };
}

/** `config` is a list of lines for redis.conf. Nothing is saved unless a test sends SAVE. */
export async function startRedis({ password, certificate, config = [], sentinel = false } = {}) {
  const port = await freePort();
  const folder = mkdtempSync(join(tmpdir(), 'outrigger-redis-'));
  const file = join(folder, 'redis.conf');
  const lines = [`bind ${HOST}`, `dir "${folder}"`, `port ${certificate ? 0 : port}`];
  if (!sentinel) lines.push('save ""', 'repl-diskless-sync-delay 0');
  if (password) lines.push(`requirepass "${password}"`);
  if (password && !sentinel) lines.push(`masterauth "${password}"`);
  if (certificate) {
    lines.push(`tls-port ${port}`, 'tls-auth-clients no', 'tls-replication yes', 'tls-cluster yes');
    lines.push(`tls-cert-file "${certificate.certFile}"`, `tls-key-file "${certificate.keyFile}"`);
    lines.push(`tls-ca-cert-file "${certificate.certFile}"`);
  }
  writeFileSync(file, [...lines, ...config, ''].join('\n'));

  let guard;
  let pid;
  const server = {
    port,
    password,
    address: `${HOST}:${port}`,
    url: `redis${certificate ? 's' : ''}://${password ? `:${encodeURIComponent(password)}@` : ''}${HOST}:${port}`,
    async command(...args) {
      const tls = certificate && { ca: certificate.cert };
      const options = { host: HOST, port, password: server.password, tls, protocol: 2, retryStrategy: null };
      const client = new Redis({ ...options, enableReadyCheck: false }).on('error', () => {});
      try {
        return await client.call(...args);
      } finally {
        client.disconnect();
      }
    },
    async start() {
      const args = [redisServer, file, ...(sentinel ? ['--sentinel'] : [])];
      guard = spawn('sh', ['-c', GUARD, 'sh', ...args], { stdio: ['pipe', 'pipe', 'inherit'] });
      pid = Number(String((await once(guard.stdout, 'data'))[0]));
      await until(() => server.command('PING'));
    },
    async kill() {
      if (!guard) return;
      const exited = once(guard, 'exit');
      guard.stdin.end();
      guard = undefined;
      await exited;
    },
    freeze: () => process.kill(pid, 'SIGSTOP'),
    thaw: () => process.kill(pid, 'SIGCONT'),
    async stop() {
      await server.kill();
      rmSync(folder, { recursive: true, force: true });
    },
  };
  await server.start();
  return server;
}

/** A master named `main`, a replica and one Sentinel. */
export async function startSentinel({ password, sentinelPassword, certificate }) {
  const master = await startRedis({ password, certificate });
  const replica = await startRedis({ password, certificate, config: [`replicaof ${HOST} ${master.port}`] });
  await until(async () => (await master.command('INFO', 'replication')).includes('state=online'));
  const config = [`sentinel monitor main ${HOST} ${master.port} 1`, `sentinel auth-pass main "${password}"`];
  const sentinel = await startRedis({ sentinel: true, password: sentinelPassword, certificate, config });
  const stop = () => Promise.all([master, replica, sentinel].map((server) => server.stop()));
  return { master, replica, sentinel, stop };
}

/** Three masters that share the slots. */
export async function startCluster({ password, certificate, config: common = [] }) {
  const nodes = await Promise.all(
    [0, 1, 2].map(async () => {
      const busPort = await freePort();
      const config = ['cluster-enabled yes', `cluster-port ${busPort}`, ...common];
      return Object.assign(await startRedis({ password, certificate, config }), { busPort });
    }),
  );
  for (const [index, node] of nodes.entries()) {
    const firstSlot = (at) => Math.floor((16384 * at) / nodes.length);
    await node.command('CLUSTER', 'ADDSLOTSRANGE', firstSlot(index), firstSlot(index + 1) - 1);
    for (const other of nodes.slice(0, index))
      await node.command('CLUSTER', 'MEET', HOST, other.port, other.busPort);
  }
  for (const node of nodes) {
    await until(async () => (await node.command('CLUSTER', 'INFO')).includes('cluster_state:ok'));
  }
  return { nodes, stop: () => Promise.all(nodes.map((node) => node.stop())) };
}
