import { execFileSync } from 'node:child_process';
import { chmodSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Scope } from '../scope.js';
import { NODE_COUNT, type SmbService } from '../systems.js';
import { type CtdbNode, startCtdbDaemons } from './ctdb-daemons.js';
import { Daemon } from './daemon.js';
import { outputOf, requirePrograms } from './programs.js';

const PORT = 4445;
const PASSWORD = 'benchmark';
const FOLDER_SETTINGS = [
  'private dir',
  'lock directory',
  'state directory',
  'cache directory',
  'pid directory',
  'ncalrpc dir',
];

function configure({ address, base, socketPath }: CtdbNode, share: string): string {
  const folders = FOLDER_SETTINGS.map((setting) => {
    const folder = join(base, setting.split(' ')[0]);
    mkdirSync(folder, { recursive: true });
    return `${setting} = ${folder}`;
  });
  const lines = [
    '[global]',
    'clustering = yes',
    `ctdbd socket = ${socketPath}`,
    'netbios name = BENCH',
    `interfaces = ${address}/8`,
    'bind interfaces only = yes',
    `smb ports = ${PORT}`,
    'disable netbios = yes',
    'load printers = no',
    `log file = ${base}/smbd.log`,
    ...folders,
    '[share]',
    `path = ${share}`,
    'read only = no',
  ];
  const path = join(base, 'smb.conf');
  writeFileSync(path, `${lines.join('\n')}\n`);
  return path;
}

/** One smbd on each node of a cluster, all with one share. `command` is ctdbd, or a daemon that stands in for it. */
export async function startSmbService(scope: Scope, command?: readonly string[]): Promise<SmbService> {
  requirePrograms('smbd', 'smbpasswd', 'smbclient', 'smbtorture');
  const nodes = await startCtdbDaemons(scope, NODE_COUNT, command);
  const folder = scope.temporaryFolder();
  const share = join(folder, 'share');
  mkdirSync(share);
  chmodSync(share, 0o777);
  const configurations = nodes.map((node) => configure(node, share));
  execFileSync('smbpasswd', ['-c', configurations[0], '-s', '-a', 'root'], {
    input: `${PASSWORD}\n${PASSWORD}\n`,
    stdio: 'pipe',
    timeout: 30_000,
  });
  const login = ['-s', configurations[0], '-p', String(PORT), '-U', `root%${PASSWORD}`];
  const shares = nodes.map(({ address }) => `//${address}/share`);
  for (const [index, { base }] of nodes.entries()) {
    const smbd = ['smbd', '--foreground', '--no-process-group', '-s', configurations[index]];
    await new Daemon(scope, smbd, join(base, 'smbd.log')).waitUntil('serving', () =>
      outputOf('smbclient', [...login, shares[index], '-c', 'ls']),
    );
  }
  const list = join(folder, 'shares');
  writeFileSync(list, `${shares.join('\n')}\n`);
  return {
    // The rates go to standard error.
    torture: (test, options) =>
      outputOf('sh', [
        '-c',
        'exec smbtorture "$@" 2>&1',
        'sh',
        ...login,
        `--unclist=${list}`,
        `--basedir=${folder}`,
        ...options.map((option) => `--option=torture:${option}`),
        shares[0],
        test,
      ]),
  };
}
