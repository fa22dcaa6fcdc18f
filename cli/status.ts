import type { Command } from 'commander';
import type { ClusterStatus } from '../api/types.js';
import { EXIT } from './exit-codes.js';
import { clientCommand, type TimedFlags, timeoutOption, withConnection, within } from './gateway.js';
import { formatSize, formatTable, printable } from './terminal.js';

export function addStatusCommand(program: Command): void {
  clientCommand(
    program,
    'status',
    'show the cluster; exit 1 if a node is not ok or backups are due, 2 if this node is not ready',
  )
    .addOption(timeoutOption(10))
    .option('--json', 'print JSON')
    .action(async (flags: TimedFlags & { json?: true }) => {
      const status = await withConnection(flags, (connection) => within(flags.timeout, connection.status()));
      if (!isReady(status)) process.exitCode = EXIT.notServing;
      else if (status.nodes.some((node) => node.state !== 'ok' || node.backingUp)) process.exitCode = EXIT.no;
      console.log(flags.json ? printable(JSON.stringify(status)) : formatStatus(status));
    });
}

/** A node of the first release says only whether it serves. */
function isReady({ serving, ready }: ClusterStatus): boolean {
  return ready ?? serving;
}

function describeNode(status: ClusterStatus): string {
  if (isReady(status)) return 'is serving';
  return `is ${status.serving ? 'serving locks, but not ready' : 'not serving'}: ${status.reason ?? 'it gave no reason'}`;
}

function describeStorage({ storage }: ClusterStatus): string[] {
  if (!storage) return [];
  const sizes = storage.databases.map(({ name, sizeBytes }) => `${JSON.stringify(name)} ${formatSize(sizeBytes)}`);
  return [`Disk ${formatSize(storage.freeBytes)} free, persistent databases: ${sizes.join(', ') || 'none'}`];
}

function describeBackups({ nodes }: ClusterStatus): string[] {
  // A node of the first release has no such counts.
  const total = (count: 'replicatedRecords' | 'recordsWithoutBackup'): number =>
    nodes.reduce((sum, node) => sum + (node[count] ?? 0), 0);
  const busy = nodes.filter(({ backingUp }) => backingUp).map(({ id }) => id);
  const records = `Replicated records ${total('replicatedRecords')}`;
  const lacking = `${total('recordsWithoutBackup')} without a backup`;
  if (busy.length > 0)
    return [
      `${records}, at least ${lacking}: waiting for the backups of ${busy.length === 1 ? 'node' : 'nodes'} ${busy.join(', ')}`,
    ];
  if (total('replicatedRecords') === 0) return [];
  return [
    `${records}, ${total('recordsWithoutBackup') === 0 ? 'all backed up' : `${lacking}: too few nodes are active`}`,
  ];
}

export function formatStatus(status: ClusterStatus): string {
  const { self, leader, local } = status;
  const rows = status.nodes.map((node) => {
    const roles = [node.id === self && 'this', node.id === leader && 'leader', node.voter && 'voter'].filter(Boolean);
    return [`${node.id}`, node.name, node.address, node.state, roles.join(','), `${node.shards}`, node.reason ?? ''];
  });
  const who = self < 0 ? 'This node' : `Node ${self}`;
  const summary = [
    `${who} ${describeNode(status)}`,
    `Generation ${status.generation}${status.recovering ? ' (recovering)' : ''}, ` +
      `${leader === null ? 'no leader' : `leader ${leader}`}, protocol ${status.protocol}`,
    `Entries ${local.entries}, memory ${formatSize(local.memoryUsedBytes)} of ${formatSize(local.memoryLimitBytes)}, ` +
      `migrations ${local.migrationsIn} in and ${local.migrationsOut} out`,
    ...describeBackups(status),
    ...describeStorage(status),
    ...status.warnings.map((warning) => `Warning: ${warning}`),
  ];
  const table = formatTable([['ID', 'NAME', 'ADDRESS', 'STATE', 'ROLE', 'SHARDS', 'REASON'], ...rows]);
  return [...summary.map(printable), '', table].join('\n');
}
