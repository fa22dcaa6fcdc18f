import { resolve } from 'node:path';
import { MessageChannel } from 'node:worker_threads';
import type { Command } from 'commander';
import { fromPlainError } from '../../api/errors.js';
import { clientCommand, type GatewayFlags } from '../gateway.js';
import { printable } from '../terminal.js';
import type { BackupJob, BackupResult, Progress } from './tasks.js';

const DESCRIPTIONS = {
  backup: 'save a persistent database to a file',
  restore: 'make a persistent database equal to a backup',
};

export function addBackupCommands(program: Command): void {
  for (const [name, description] of Object.entries(DESCRIPTIONS)) {
    clientCommand(program, name, description)
      .argument('<database>', "the persistent database's name")
      .argument('<file>', 'the backup')
      .action((database: string, file: string, flags: GatewayFlags) =>
        runTask(name, { flags, database, path: resolve(file) }),
      );
  }
}

async function runTask(name: string, job: Omit<BackupJob, 'progress'>): Promise<void> {
  const { Piscina } = await import('piscina');
  const pool = new Piscina({ filename: new URL('./tasks.js', import.meta.url).href, maxThreads: 1 });
  const { port1, port2 } = new MessageChannel();
  const { stderr } = process;
  port1.on('message', ({ step, records }: Progress) =>
    stderr.write(stderr.isTTY ? `\r${step} ${records}\x1b[K` : `${step} ${records}\n`),
  );
  try {
    const result: BackupResult = await pool.run({ ...job, progress: port2 }, { name, transferList: [port2] });
    if ('error' in result) throw fromPlainError(result.error);
    if (stderr.isTTY) stderr.write('\r\x1b[K');
    console.log(printable(`${result.records} records ${name === 'backup' ? 'saved to' : 'restored from'} ${job.path}`));
  } finally {
    port1.close();
    await pool.destroy();
  }
}
