import { type ChildProcess, fork } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import type { Command } from 'commander';
import type { DemoReply, DemoRequest, DemoRequests, WorkReport } from './demo-node.js';
import { exitCodeOfSignal } from './exit-codes.js';
import { formatTable } from './terminal.js';

const NODE_COUNT = 3;
const WORKLOAD = { counters: 16, tasks: 64, durationMs: 2000 };
const ANSWER_TIMEOUT_MS = 60_000;

export function addDemoCommand(program: Command): void {
  program
    .command('demo')
    .description('start three local nodes, run a contended workload and check the result')
    .action(async () => {
      let interruption: NodeJS.Signals | undefined;
      const nodes: DemoNode[] = [];
      const stopAll = (): Promise<unknown> => Promise.all(nodes.map((node) => node.stop()));
      for (const signal of ['SIGINT', 'SIGTERM'] as const) {
        process.on(signal, () => {
          interruption = signal;
          void stopAll();
        });
      }
      try {
        while (nodes.length < NODE_COUNT) nodes.push(new DemoNode());
        await demonstrate(nodes);
      } catch (error) {
        if (interruption === undefined) throw error;
        process.exitCode = exitCodeOfSignal(interruption);
      } finally {
        await stopAll();
      }
    });
}

async function demonstrate(nodes: DemoNode[]): Promise<void> {
  const { freePorts } = await import('../net/free-ports.js');
  const peers = (await freePorts(nodes.length)).map((port) => `127.0.0.1:${port}`);
  console.log(`Starting ${nodes.length} nodes, each a process, at ${peers.join(', ')}`);
  await Promise.all(nodes.map((node, index) => node.ask('start', { listen: peers[index], peers })));

  const { counters, tasks, durationMs } = WORKLOAD;
  console.log(
    `On each node, ${tasks} tasks lock and increment ${counters} shared counters for ${durationMs / 1000} s\n`,
  );
  const reports = await Promise.all(nodes.map((node) => node.ask('work', WORKLOAD)));
  const stored = await nodes[0].ask('read', { counters });

  const count = (amount: number): string => amount.toLocaleString('en-US');
  const rows = reports.map((report, at) => [peers[at], count(sum(report.increments)), count(report.migrationsIn)]);
  console.log(formatTable([['NODE', 'INCREMENTS', 'RECORDS MOVED IN'], ...rows]));
  checkDemo(reports, stored);
  console.log(
    `\nAll ${count(sum(stored))} increments are in the counters, and every grant's fence was above the last.`,
  );
}

function sum(amounts: readonly number[]): number {
  return amounts.reduce((total, amount) => total + amount, 0);
}

export function checkDemo(reports: readonly WorkReport[], stored: readonly number[]): void {
  stored.forEach((value, counter) => {
    const expected = sum(reports.map((report) => report.increments[counter]));
    if (value !== expected) throw new Error(`counter ${counter} is ${value} after ${expected} increments`);
  });
  const staleFences = sum(reports.map((report) => report.staleFences));
  if (staleFences > 0) throw new Error(`${staleFences} grants had a fence that was not above the last`);
}

class DemoNode {
  readonly #child: ChildProcess;
  readonly #ended: Promise<string>;

  constructor() {
    // In a group of its own, so that Ctrl-C reaches the parent alone and is not taken for a crash.
    const child = fork(fileURLToPath(new URL('demo-node.js', import.meta.url)), {
      detached: true,
      execArgv: [...process.execArgv, '--enable-source-maps'],
    });
    this.#child = child;
    this.#ended = new Promise((resolve) => {
      child.on('exit', (code, signal) => resolve(signal ?? `exit code ${code}`));
      child.on('error', (error) => resolve(error.message));
    });
  }

  ask<Name extends keyof DemoRequests>(
    name: Name,
    details: Parameters<DemoRequests[Name]>[0],
  ): Promise<Awaited<ReturnType<DemoRequests[Name]>>> {
    return new Promise((resolve, reject) => {
      const fail = (cause: string): void => reject(new Error(`a node of the demo failed to ${name}: ${cause}`));
      setTimeout(fail, ANSWER_TIMEOUT_MS, `no answer within ${ANSWER_TIMEOUT_MS / 1000} s`).unref();
      void this.#ended.then(fail);
      this.#child.once('message', (reply: DemoReply) => {
        if ('error' in reply) fail(reply.error);
        else resolve(reply.result as Awaited<ReturnType<DemoRequests[Name]>>);
      });
      this.#child.send({ name, details } satisfies DemoRequest);
    });
  }

  /** The whole cluster ends and keeps nothing on disk, so there is nothing to hand over. */
  stop(): Promise<unknown> {
    this.#child.kill('SIGKILL');
    return this.#ended;
  }
}
