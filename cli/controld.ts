import { type Command, InvalidArgumentError } from 'commander';
import { MainzError } from '../api/errors.js';
import type { ControlSettings } from '../net/ocfs2/daemon.js';
import { EXIT } from './exit-codes.js';
import { clientCommand, type GatewayFlags, withConnection } from './gateway.js';
import { parseInteger } from './parse.js';

const NODE_NUMBER_MAX = 2 ** 31 - 1;

function matching(pattern: RegExp, cure: string): (text: string) => string {
  return (text) => {
    if (!pattern.test(text)) throw new InvalidArgumentError(cure);
    return text;
  };
}

function parseNodeNumber(text: string): number {
  const number = parseInteger(text);
  if (number > NODE_NUMBER_MAX) throw new InvalidArgumentError(`The highest is ${NODE_NUMBER_MAX}.`);
  return number;
}

export function addControldCommand(program: Command): void {
  const parseCluster = matching(/^[!-~]{1,16}$/, 'Write 1 to 16 ASCII characters without spaces.');
  const parseStack = matching(/^(?!o2cb)[!-~]{4}$/, "Write four characters other than o2cb, the kernel's own stack.");
  clientCommand(program, 'controld', "run OCFS2's control daemon beside this host's node")
    .requiredOption('--cluster <name>', "the cluster's name, as the volumes have it", parseCluster)
    .option('--stack <name>', "the cluster stack's name, as the volumes have it", parseStack, 'cman')
    .option('--node-number <number>', "this node's number in the DLM (default: its id plus 1)", parseNodeNumber)
    .option('--sysfs <path>', "OCFS2's folder in sysfs", '/sys/fs/ocfs2')
    .option('--device <path>', 'the control device', '/dev/misc/ocfs2_control')
    .option('--socket <name>', 'the abstract socket for clients', 'ocfs2_controld_sock')
    .action(runControld);
}

async function runControld(flags: GatewayFlags & ControlSettings): Promise<void> {
  if (process.platform !== 'linux') throw new MainzError('UNAVAILABLE', 'OCFS2 needs Linux');
  if (flags.gateway.length > 1) throw new MainzError('INVALID', "controld takes one gateway: that of this host's node");
  const [{ ControlDaemon }, { createLog }] = await Promise.all([
    import('../net/ocfs2/daemon.js'),
    import('../workers/coordinator/log.js'),
  ]);
  const log = createLog('info', 'controld');
  await withConnection(flags, async (connection) => {
    const daemon = await ControlDaemon.start(connection, flags, {
      log: (level, message) => log[level](message),
      lost(why) {
        log.error(`exiting, as the cluster is lost: ${why}`);
        process.exit(EXIT.unavailable);
      },
    });
    await new Promise<void>((resolve) => {
      for (const signal of ['SIGTERM', 'SIGINT', 'SIGQUIT'])
        process.on(signal, async () => (await daemon.tryStop()) && resolve());
    });
  });
  // Clients may still be connected.
  process.exit(0);
}
