import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { messageOf } from '../../api/errors.js';
import { Latencies } from '../latency.js';
import type { Scope } from '../scope.js';
import type { Job, JobResult } from '../systems.js';
import { MissingPeer, outputOf, requirePrograms } from './programs.js';

// The compiler leaves the C file where it is, outside dist/.
const SOURCE = fileURLToPath(new URL('../../../bench/peers/ctdb-load.c', import.meta.url));

/** The load generator for a ctdbd socket. */
export class CtdbLoad {
  private constructor(
    private readonly scope: Scope,
    readonly program: string,
  ) {}

  static async compile(scope: Scope): Promise<CtdbLoad> {
    requirePrograms('cc');
    const program = join(scope.temporaryFolder(), 'ctdb-load');
    try {
      await outputOf('cc', ['-O2', '-o', program, SOURCE, '-ltdb']);
    } catch (error) {
      if (/tdb\.h.*(No such file|not found)|find -ltdb/.test(messageOf(error))) throw new MissingPeer('libtdb-dev');
      throw error;
    }
    return new CtdbLoad(scope, program);
  }

  /** Attaches to the database, and returns the function that runs the job. */
  async prepare(socketPath: string, job: Job): Promise<() => Promise<JobResult>> {
    const args = [socketPath, `${job.database}.tdb`, job.mode, String(job.keys), String(amountOf(job))];
    const child = spawn(this.program, args);
    this.scope.defer(() => child.kill('SIGKILL'));
    let output = '';
    child.stdout.setEncoding('utf8').on('data', (chunk: string) => {
      output += chunk;
    });
    const finished = Promise.all([text(child.stderr), once(child, 'close')]).then(([complaint, [code, signal]]) => {
      if (code !== 0) throw new Error(complaint.trim() || `ctdb-load ended with ${code ?? signal}`);
    });
    await Promise.race([once(child.stdout, 'data'), finished]);
    return async () => {
      child.stdin.destroy();
      await finished;
      const printed = JSON.parse(output.slice(output.indexOf('{'))) as Omit<JobResult, 'waits'> & { waitsUs: number[] };
      const { waitsUs, ...counts } = printed;
      const waits = new Latencies();
      for (const waitUs of waitsUs) waits.recordUs(waitUs);
      return { ...counts, waits };
    };
  }
}

function amountOf(job: Job): number {
  switch (job.mode) {
    case 'add':
      return job.rounds;
    case 'spin':
      return job.durationMs;
    case 'pull':
      return job.inFlight;
    case 'sum':
      return 1;
  }
}
