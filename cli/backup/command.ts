import { resolve } from 'node:path';
import { MessageChannel, receiveMessageOnPort } from 'node:worker_threads';
import type { Command } from 'commander';
import { fromPlainError } from '../../api/errors.js';
import { clientCommand, type GatewayFlags } from '../gateway.js';
import { printable } from '../terminal.js';
import type { BackupJob, BackupResult, Progress, Warning } from './tasks.js';

const DESCRIPTIONS = {
  backup: 'save a persistent database to a file',
  restore: 'make a persistent database equal to a backup',
};

export function addBackupCommands(program: Command): void {
  for (const [name, description] of Object.entries(DESCRIPTIONS)) {
    const command = clientCommand(program, name, description);
    if (name === 'backup') command.option('--data-dir <path>', "read a stopped node's directory, and no gateway");
    command
      .argument('<database>', "the persistent database's name")
      .argument('<file>', 'the backup')
      .action((database: string, file: string, flags: GatewayFlags & { dataDir?: string }) =>
        runTask(name, { flags, database, path: resolve(file), dataDir: flags.dataDir }),
      );
  }
}

async function runTask(name: string, job: Omit<BackupJob, 'progress'>): Promise<void> {
  const { Piscina } = await import('piscina');
  const pool = new Piscina({
    filename: new URL('./tasks.js', import.meta.url).href,
    maxThreads: 1,
    execArgv: ['--enable-source-maps'],
  });
  const { port1, port2 } = new MessageChannel();
  const { stderr } = process;
  const show = (message: Progress | Warning): void => {
    if ('warning' in message) stderr.write(`${stderr.isTTY ? '\r\x1b[K' : ''}warning: ${printable(message.warning)}\n`);
    else if (stderr.isTTY) stderr.write(`\r${message.step} ${message.records}\x1b[K`);
    else stderr.write(`${message.step} ${message.records}\n`);
  };
  port1.on('message', show);
  try {
    const result: BackupResult = await pool.run({ ...job, progress: port2 }, { name, transferList: [port2] });
    // The result can overtake the last of these.
    for (let last = receiveMessageOnPort(port1); last !== undefined; last = receiveMessageOnPort(port1))
      show(last.message);
    if ('error' in result) throw fromPlainError(result.error);
    if (stderr.isTTY) stderr.write('\r\x1b[K');
    console.log(printable(`${result.records} records ${name === 'backup' ? 'saved to' : 'restored from'} ${job.path}`));
  } finally {
    port1.close();
    await pool.destroy();
  }
}
