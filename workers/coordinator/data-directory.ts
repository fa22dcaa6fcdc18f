import { closeSync, constants, existsSync, fsync, mkdirSync, openSync, readFileSync } from 'node:fs';
import { link, open, rename, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { z } from 'zod';
import { MainzError, messageOf } from '../../api/errors.js';
import { memorySchema } from '../../engine/cluster/host.js';
import { tryFlock } from '../../net/libc.js';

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
  /** The last swap of the two files is on disk, so the spare is surely not `node.json` after a power loss. */
  private isSwapSynced = false;
  private isClosed = false;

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

  /**
   * A crash leaves the old file or the new one. The old one is kept as a spare and overwritten next time, so that a
   * full disk still has room for a new generation.
   */
  async save(state: StoredState): Promise<void> {
    const [spare, old] = [`${this.file}.new`, `${this.file}.old`];
    try {
      await this.writeSpare(spare, Buffer.from(`${JSON.stringify({ format: FORMAT, ...state })}\n`));
      await rm(old, { force: true });
      // Not every file system has hard links.
      const isKept = await link(this.file, old).then(
        () => true,
        () => false,
      );
      // A write that hung must not replace the file of the node's next run.
      if (this.isClosed) return;
      this.isSwapSynced = false;
      await rename(spare, this.file);
      if (isKept) await rename(old, spare);
      await this.syncSwap();
    } catch (error) {
      const isFull = ['ENOSPC', 'EDQUOT', 'EMFILE', 'ENFILE'].includes((error as NodeJS.ErrnoException).code ?? '');
      throw new MainzError(isFull ? 'FULL' : 'UNAVAILABLE', `cannot write ${this.file}: ${messageOf(error)}`);
    }
  }

  private async writeSpare(spare: string, content: Buffer): Promise<void> {
    const names = (await stat(spare).catch(() => undefined))?.nlink ?? 0;
    // A copy that was made with hard links shares it.
    if (names > 1) await rm(spare);
    if (names === 1 && !this.isSwapSynced) await this.syncSwap();
    if (this.isClosed) return;
    const file = await open(spare, constants.O_WRONLY | constants.O_CREAT, 0o600);
    try {
      await file.writeFile(content);
      await file.truncate(content.length);
      await file.sync();
    } finally {
      await file.close();
    }
  }

  private async syncSwap(): Promise<void> {
    if (!this.isClosed) await promisify(fsync)(this.descriptor);
    this.isSwapSynced = true;
  }

  close(): void {
    this.isClosed = true;
    closeSync(this.descriptor);
  }
}
