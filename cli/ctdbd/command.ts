import type { Command } from 'commander';
import type { CtdbdFlags } from './run.js';

export function addCtdbdCommand(program: Command): void {
  program
    .command('ctdbd')
    .description("run in the place of ctdbd, in the foreground, with ctdbd's configuration")
    .option('-i, --interactive', 'accepted as ctdbd does; it changes nothing')
    .option('--no-quick-exclusion', "wait out a node's lease even if its port refuses connections")
    .option('--serve <address>', 'open a gateway; beyond loopback it needs the secret')
    .option('--home-address <ip>', 'the public address that this node gets whenever it can hold it')
    .option('--no-founding', 'without state, wait for the cluster and never found a new one')
    .option('--force', 'go on without nodes that may have a later generation or commit')
    .option('--check', 'print the configuration as it is understood, and exit')
    .action(async (flags: CtdbdFlags) => (await import('./run.js')).runCtdbd(flags));
}
