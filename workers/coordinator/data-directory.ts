import { once } from 'node:events';
import { closeSync, existsSync, mkdirSync, openSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Worker } from 'node:worker_threads';
import { z } from 'zod';
import { MainzError, messageOf } from '../../api/errors.js';
import { memorySchema } from '../../engine/cluster/environment.js';
import { tryFlock } from '../../net/libc.js';
import { spawnThread } from '../threads/spawn.js';
import type { StateFileData, StateFileFailure } from './state-file.js';

const FORMAT = 1;

const stateSchema = z.object({
  cluster: z.string(),
  name: z.string(),
  founders: z.array(z.string().nullable()),
  /** Addresses from before the directory was moved or copied, which are not dialled. */
  avoided: z.array(z.string()).default([]),
  memory: memorySchema,
});
export type StoredState = z.infer<typeof stateSchema>;

/** A node's data directory, which it has to itself, and the file `node.json` in it. */
export class DataDirectory {
  private readonly descriptor: number;
  private readonly file: string;
  private readonly closed = new Int32Array(new SharedArrayBuffer(4));
  private writer: Worker | undefined = undefined;

  constructor(private readonly path: string) {
    this.file = join(path, 'node.json');
    try {
      mkdirSync(path, { recursive: true, mode: 0o700 });
      this.descriptor = openSync(path, 'r');
    } catch (error) {
      throw new MainzError('INVALID', `dataDir cannot be used: ${messageOf(error)}`);
    }
    if (tryFlock(this.descriptor)) return;
    this.close();
    throw new MainzError('INVALID', `dataDir ${path} is in use by another node`);
  }

  load(): StoredState | undefined {
    let content: { format?: unknown } | null;
    try {
      content = JSON.parse(readFileSync(this.file, 'utf8')) as typeof content;
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === 'ENOENT') return undefined;
      throw this.damaged(messageOf(error));
    }
    if (typeof content?.format === 'number' && content.format > FORMAT) {
      throw new MainzError(
        'INVALID',
        `${this.file} has format ${content.format}, which needs a later version of mainz`,
      );
    }
    const state = stateSchema.safeParse(content);
    if (!state.success) throw this.damaged(`${state.error.issues[0].path.join('.')} is wrong`);
    // Only a generation that took effect writes the manifest. A crash, or the first release, may not have noted that.
    const { accepted } = state.data.memory;
    accepted.established ||= accepted.generation > 0 && existsSync(join(this.path, 'persistent', 'manifest.json'));
    return state.data;
  }

  private damaged(why: string): MainzError {
    return new MainzError(
      'INVALID',
      `${this.file} cannot be read (${why}); move that file aside, keep the rest of the directory, and start with --no-founding`,
    );
  }

  /** Starts the thread that `save` uses, so that the first write need not wait for it. */
  prepare(): Worker {
    const data: StateFileData = { file: this.file, directoryDescriptor: this.descriptor, closed: this.closed };
    this.writer ??= spawnThread('mainz state', new URL('./state-file.js', import.meta.url), data, []).once(
      'error',
      () => {
        this.writer = undefined;
      },
    );
    return this.writer;
  }

  /** One at a time. */
  async save(state: StoredState): Promise<void> {
    const failure = await this.write(`${JSON.stringify({ format: FORMAT, ...state })}\n`).catch(
      (error: NodeJS.ErrnoException) => error,
    );
    if (failure === null) return;
    const isFull = ['ENOSPC', 'EDQUOT', 'EMFILE', 'ENFILE'].includes(failure.code ?? '');
    throw new MainzError(isFull ? 'FULL' : 'UNAVAILABLE', `cannot write ${this.file}: ${failure.message}`);
  }

  private async write(content: string): Promise<StateFileFailure> {
    const writer = this.prepare();
    writer.postMessage(content);
    const [failure] = (await once(writer, 'message')) as [StateFileFailure];
    return failure;
  }

  close(): void {
    Atomics.store(this.closed, 0, 1);
    void this.writer?.terminate();
    closeSync(this.descriptor);
  }
}
