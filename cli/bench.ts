import { writeFile } from 'node:fs/promises';
import { type Command, InvalidArgumentError } from 'commander';
import { MainzError } from '../api/errors.js';
import { FULL_SETTINGS, QUICK_SETTINGS } from '../bench/settings.js';
import { addLoadCommand } from './bench-load.js';
import { checkWritable, showProgress } from './bench-output.js';
import { addReportCommands } from './bench-report.js';

const RUNS_MAX = 1000;

interface BenchFlags {
  runs?: number;
  quick?: boolean;
  peerFailover?: boolean;
  micro?: boolean;
  json?: string;
}

const ROWS_HELP = `
Rows:
  local, migrate, migrate-many, hot                         the library
  one-node, balanced, routed, new-keys                      the gateway, with 256 cycles in flight
  one-node-alone, balanced-alone,
  routed-alone, new-keys-alone                              with one
  routed-p50, routed-p99                                    at a tenth of the peer's peak
  gateway                                                   these ten together
  service, service-one                                      the same as one-node and one-node-alone
  replicated, replicated-alone                              a replicated database, beside a server with a replica
  replicated-etcd, replicated-etcd-alone                    the same beside etcd
  replicated-killed, replicated-frozen                      its calls after the loss of a node
  replication                                               these six together
  delegation, delegation-all-write, append                  on one contended key
  samba-migrate, samba-migrate-many, samba-open             in the place of ctdbd
  tls, metrics                                              what these cost, in several rows each
  recovery                                                  of a million records
  follower-killed, leader-killed,
  follower-frozen, leader-frozen                            with the two above for a lost node: failover
  all                                                       every row above
  floor                                                     bare programs in the place of mainz, in several rows

The default is the library, service, service-one, routed and routed-alone.`;

export function addBenchCommand(program: Command): void {
  const bench = program
    .command('bench')
    .enablePositionalOptions()
    .description('measure a local cluster beside ctdbd, and Valkey or Redis')
    .argument('[rows...]', 'the rows to measure')
    .option('--runs <count>', `measured runs of each side (default: ${FULL_SETTINGS.runs})`, parseRuns)
    .option('--quick', 'one small run without a warm-up, to see that it works')
    .option('--peer-failover', 'measure ctdbd in the failover rows too, which takes minutes')
    .option('--micro', 'measure the table, the ring and the codec instead')
    .option('--json <file>', 'also write the results to this file')
    .addHelpText('after', ROWS_HELP)
    .action((names: string[], flags: BenchFlags) => (flags.micro ? benchMicro(names, flags) : benchRows(names, flags)))
    .hook('preSubcommand', (_, command) => {
      if (Object.keys(bench.opts()).length > 0)
        throw new MainzError('INVALID', `write options after ${command.name()}`);
    });
  addLoadCommand(bench);
  addReportCommands(bench);
}

function parseRuns(text: string): number {
  const runs = /^\d+$/.test(text) ? Number(text) : 0;
  if (runs < 1 || runs > RUNS_MAX) throw new InvalidArgumentError(`Give a whole number from 1 to ${RUNS_MAX}.`);
  return runs;
}

async function benchRows(names: string[], flags: BenchFlags): Promise<void> {
  const { selectRows } = await import('../bench/rows.js');
  const { hasFailed, runRows } = await import('../bench/runner.js');
  const { formatReport } = await import('../bench/report.js');
  const { resultFile } = await import('../bench/results.js');
  const selected = selectRows(names);
  await checkWritable(flags.json);
  const defaults = flags.quick ? QUICK_SETTINGS : FULL_SETTINGS;
  const settings = { ...defaults, runs: flags.runs ?? defaults.runs, peerFailover: flags.peerFailover === true };
  const rows = await runRows(selected, settings, showProgress);
  process.stdout.write(formatReport(rows));
  if (flags.json !== undefined) await writeFile(flags.json, resultFile({ settings, rows }));
  if (rows.some(hasFailed)) process.exitCode = 1;
}

async function benchMicro(names: string[], flags: BenchFlags): Promise<void> {
  if (names.length > 0 || flags.runs !== undefined || flags.peerFailover) {
    throw new MainzError('INVALID', '--micro takes no rows, --runs or --peer-failover');
  }
  const { formatMicro, runMicro } = await import('../bench/micro/runner.js');
  const { resultFile } = await import('../bench/results.js');
  await checkWritable(flags.json);
  const micro = await runMicro(flags.quick === true, showProgress);
  process.stdout.write(formatMicro(micro));
  if (flags.json !== undefined) await writeFile(flags.json, resultFile({ micro }));
}
