// `mainz bench` without the rest of the command.
import { Command } from 'commander';
import { addBenchCommand } from '../../dist/cli/bench.js';

const program = new Command();
addBenchCommand(program);
await program.parseAsync(['bench', ...process.argv.slice(2)], { from: 'user' });
