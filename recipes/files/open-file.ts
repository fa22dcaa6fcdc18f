import { MainzError } from '../../api/errors.js';
import { checkOptions } from '../../api/input.js';
import type { WaitOptions } from '../../api/types.js';
import type { FileReply, Oplock, Range } from '../../engine/files/requests.js';
import { type FileChannel, FileLockError } from './file-channel.js';
import { unsigned64 } from './file-id.js';

type Position = number | bigint;

export interface RangeLockOptions extends WaitOptions {
  /** By default true. */
  exclusive?: boolean;
  /** Waits for the range, where it would otherwise fail. A `timeoutMs` above 0 implies it. */
  wait?: boolean;
}

/** Flush or drop what is cached, or close the file. The break is acknowledged when this returns or resolves. */
export type BreakHandler = (to: 'none' | 'level2', file: OpenFile) => unknown;

export interface OpenFile extends AsyncDisposable {
  /** What the holder may cache now. */
  readonly oplock: Oplock;
  lock(offset: Position, length: Position, options?: RangeLockOptions): Promise<void>;
  /** Takes exactly the range of an earlier lock. */
  unlock(offset: Position, length: Position): Promise<void>;
  /** Fails if a lock bars the read. */
  checkRead(offset: Position, length: Position): Promise<void>;
  /** To be called before a write. Fails if a lock bars it, and otherwise breaks the level II oplocks. */
  checkWrite(offset: Position, length: Position): Promise<void>;
  /** Releases its ranges too. */
  close(): Promise<void>;
}

function rangeOf(offset: Position, length: Position, exclusive: boolean): Range {
  const [start, count] = [unsigned64(offset, 'offset'), unsigned64(length, 'length')];
  if (start + count > 2n ** 64n) throw new MainzError('INVALID', 'the range ends past 2^64');
  return { offset: String(start), length: String(count), exclusive };
}

function expectFree({ status }: FileReply): void {
  if (status === 'rangeConflict') throw new FileLockError('RANGE_CONFLICT', 'the range is locked');
}

export class FileHandle implements OpenFile {
  #oplock: Oplock;
  #breaking: Promise<void> = Promise.resolve();
  #closing: Promise<void> | undefined;

  constructor(
    private readonly channel: FileChannel,
    private readonly key: Uint8Array,
    private readonly handle: number,
    oplock: Oplock,
    private readonly onBreak: BreakHandler | undefined,
    private readonly onClosed: () => void,
  ) {
    this.#oplock = oplock;
  }

  get oplock(): Oplock {
    return this.channel.signal.aborted ? 'none' : this.#oplock;
  }

  /** Notices may repeat, and the handler hears of each step down once. */
  receiveBreak(to: 'none' | 'level2', needsAnswer: boolean): void {
    // The oplock is gone already, however long an earlier handler takes.
    const hadOplock = this.#oplock !== 'none';
    if (!needsAnswer) this.#oplock = 'none';
    const step = async (): Promise<void> => {
      if (this.#closing !== undefined) return;
      const isNews = needsAnswer ? this.#oplock !== 'none' && this.#oplock !== to : hadOplock;
      if (isNews) await this.onBreak?.(to, this);
      if (this.#closing !== undefined) return;
      if (this.#oplock !== 'none') this.#oplock = to;
      const oplock = this.#oplock;
      await this.channel.ask(this.key, { action: 'acknowledge', handle: this.handle, oplock }).catch(() => {});
    };
    this.#breaking = this.#breaking.then(step).catch((error: Error) => process.emitWarning(error));
  }

  async lock(offset: Position, length: Position, options: RangeLockOptions = {}): Promise<void> {
    const request = {
      action: 'lock',
      handle: this.handle,
      range: rangeOf(offset, length, options.exclusive ?? true),
    } as const;
    const checked = checkOptions(options);
    const waits = checked.timeoutMs !== 0 && (options.wait ?? options.timeoutMs !== undefined);
    const pauseMsAfter = ({ status }: FileReply): number | undefined =>
      waits && status === 'rangeConflict' ? Infinity : undefined;
    expectFree(await this.channel.persist(this.key, () => request, pauseMsAfter, checked));
  }

  async unlock(offset: Position, length: Position): Promise<void> {
    const { status } = await this.#ask('unlock', offset, length);
    if (status === 'rangeNotLocked') throw new FileLockError('RANGE_NOT_LOCKED', 'this open has no lock on that range');
  }

  async checkRead(offset: Position, length: Position): Promise<void> {
    expectFree(await this.#ask('read', offset, length));
  }

  async checkWrite(offset: Position, length: Position): Promise<void> {
    expectFree(await this.#ask('write', offset, length));
  }

  #ask(action: 'unlock' | 'read' | 'write', offset: Position, length: Position): Promise<FileReply> {
    return this.channel.ask(this.key, { action, handle: this.handle, range: rangeOf(offset, length, false) });
  }

  close(): Promise<void> {
    this.#oplock = 'none';
    this.onClosed();
    // Once the holder has ended, its node closes the file.
    this.#closing ??= this.channel.ask(this.key, { action: 'close', handle: this.handle }).then(
      () => {},
      (error) => (this.channel.signal.aborted ? undefined : Promise.reject(error)),
    );
    return this.#closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
