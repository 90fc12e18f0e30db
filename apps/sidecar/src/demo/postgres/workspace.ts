import { type ChildProcess, type ChildProcessByStdio, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, closeSync, mkdtempSync, openSync } from 'node:fs';
import { chown, copyFile, mkdir, readdir, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Writable } from 'node:stream';
import { fileURLToPath } from 'node:url';
import { serverAccount } from './processes.js';

const JANITOR = fileURLToPath(new URL('janitor.js', import.meta.url));

/** A temporary folder and the processes that run in it. Neither outlives this process, however it ends. */
export class Workspace {
  readonly path = mkdtempSync(join(tmpdir(), 'outrigger-postgres-'));
  private readonly account = serverAccount();
  private readonly janitor: ChildProcessByStdio<Writable, null, null>;
  private readonly cleaned: Promise<unknown>;

  constructor() {
    if (this.account.uid !== undefined) chmodSync(this.path, 0o711);
    this.janitor = spawn(process.execPath, [JANITOR, this.path], {
      detached: true,
      env: {},
      stdio: ['pipe', 'ignore', 'ignore'],
    });
    this.cleaned = once(this.janitor, 'exit');
    // A child that ends during the clean-up is reported to a closed pipe.
    this.janitor.stdin.on('error', () => {});
  }

  /** Runs a program as the server's account, out of reach of the terminal's Ctrl-C. */
  spawn(program: string, args: string[], logFile: string): ChildProcess {
    const log = openSync(logFile, 'a', 0o600);
    const child = spawn(program, args, {
      ...this.account,
      cwd: this.path,
      detached: true,
      env: { LC_ALL: 'C', PATH: '/usr/bin:/bin' },
      stdio: ['ignore', log, log],
    });
    closeSync(log);
    if (child.pid !== undefined) {
      this.janitor.stdin.write(`+${child.pid}\n`);
      child.once('exit', () => this.janitor.stdin.write(`-${child.pid}\n`));
    }
    return child;
  }

  async makeFolder(path: string): Promise<void> {
    await mkdir(path, { mode: 0o700 });
    await this.handOver(path);
  }

  async write(path: string, text: string): Promise<void> {
    await writeFile(path, text, { mode: 0o600 });
    await this.handOver(path);
  }

  /** Copies a folder for the server's account. A running server may remove files meanwhile. */
  async copy(from: string, to: string, skip?: (path: string) => boolean): Promise<void> {
    await this.makeFolder(to);
    const copies = (await readdir(from, { withFileTypes: true })).map(async (entry) => {
      const [source, target] = [join(from, entry.name), join(to, entry.name)];
      if (skip?.(source)) return;
      try {
        if (entry.isDirectory()) await this.copy(source, target, skip);
        else if (entry.isFile()) await copyFile(source, target).then(() => this.handOver(target));
      } catch (error) {
        if ((error as NodeJS.ErrnoException).code !== 'ENOENT') throw error;
      }
    });
    await Promise.all(copies);
  }

  /** Ends every process and removes the folder. */
  async remove(): Promise<void> {
    this.janitor.stdin.end();
    await this.cleaned;
  }

  private async handOver(path: string): Promise<void> {
    if (this.account.uid !== undefined) await chown(path, this.account.uid, this.account.gid!);
  }
}
