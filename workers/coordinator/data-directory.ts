import { closeSync, fsyncSync, mkdirSync, openSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { MainzError, messageOf } from '../../api/errors.js';
import { memorySchema } from '../../engine/cluster/host.js';
import { tryFlock } from '../../net/libc.js';

const FORMAT = 1;

const stateSchema = z.object({
  cluster: z.string(),
  name: z.string(),
  founders: z.array(z.string().nullable()),
  memory: memorySchema,
});
export type StoredState = z.infer<typeof stateSchema>;

/** A node's data directory, which it has to itself, and the file `node.json` in it. */
export class DataDirectory {
  private readonly descriptor: number;
  private readonly file: string;

  constructor(path: string) {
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
    return state.data;
  }

  private damaged(why: string): MainzError {
    return new MainzError(
      'INVALID',
      `${this.file} cannot be read (${why}); restore it, or move it away to start afresh`,
    );
  }

  /** A crash leaves the old file or the new one. */
  save(state: StoredState): void {
    const draft = `${this.file}.new`;
    try {
      writeFileSync(draft, `${JSON.stringify({ format: FORMAT, ...state })}\n`, { mode: 0o600, flush: true });
      renameSync(draft, this.file);
      fsyncSync(this.descriptor);
    } catch (error) {
      const code = (error as NodeJS.ErrnoException).code === 'ENOSPC' ? 'FULL' : 'UNAVAILABLE';
      throw new MainzError(code, `cannot write ${this.file}: ${messageOf(error)}`);
    }
  }

  close(): void {
    closeSync(this.descriptor);
  }
}
