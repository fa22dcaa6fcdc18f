import { MainzError } from '../../api/errors.js';
import { checkOptions } from '../../api/input.js';
import { textOf } from '../../api/operations.js';
import type { Connection, WaitOptions } from '../../api/types.js';
import type { Break, FileReply, FileRequest, Oplock } from '../../engine/files/requests.js';
import { FileChannel, FileLockError } from './file-channel.js';
import { type FileId, keyOfFile } from './file-id.js';
import { type BreakHandler, FileHandle, type OpenFile } from './open-file.js';

/** What Windows allows a client. */
const BREAK_TIMEOUT_MS = 35_000;
const GENERIC_RIGHTS = 0xf2000000;

export interface FileLocksOptions {
  /** How long an open waits for a break to be acknowledged before it takes the oplock away. By default 35,000. */
  breakTimeoutMs?: number;
  /** For a client: how long its opens outlive it if it stops running. */
  leaseMs?: number;
}

export interface OpenOptions extends WaitOptions {
  /** Bits of `Access`. */
  access: number;
  /** Bits of `Share`. */
  share: number;
  /** The oplock to ask for. The open may get less. */
  oplock?: Oplock;
  /** The open truncates or replaces the file. */
  overwrite?: boolean;
  onBreak?: BreakHandler;
}

export interface OpenInfo {
  node: number;
  access: number;
  share: number;
  oplock: Oplock;
  ranges: { offset: bigint; length: bigint; exclusive: boolean }[];
}

export interface FileLocks extends AsyncDisposable {
  /** Aborts when all these opens are lost, with their node's lease or the client's connection. */
  readonly signal: AbortSignal;
  /** Waits while another's oplock is broken. A conflict of share modes fails with a `FileLockError`. */
  open(file: FileId, options: OpenOptions): Promise<OpenFile>;
  /** Everyone's opens of a file. */
  opens(file: FileId): Promise<OpenInfo[]>;
  /** Closes every file. */
  close(): Promise<void>;
}

interface BreakNotice {
  handle: number;
  to: Break['to'];
  needsAnswer: boolean;
}

class FileTable implements FileLocks {
  readonly #channel: FileChannel;
  /** A notice can overtake the reply to its open, so it waits for the promise. */
  readonly #handles = new Map<number, Promise<FileHandle | undefined>>();
  readonly #breakTimeoutMs: number;
  #lastHandle = 0;

  constructor(channel: FileChannel, breakTimeoutMs: number) {
    this.#channel = channel;
    this.#breakTimeoutMs = breakTimeoutMs;
  }

  get signal(): AbortSignal {
    return this.#channel.signal;
  }

  receive(data: Uint8Array): void {
    let notice: BreakNotice;
    try {
      notice = { ...(JSON.parse(textOf(data)) as BreakNotice) };
    } catch {
      return;
    }
    void this.#handles
      .get(notice.handle)
      ?.then((file) => file?.receiveBreak(notice.to === 'level2' ? 'level2' : 'none', notice.needsAnswer));
  }

  open(file: FileId, options: OpenOptions): Promise<OpenFile> {
    const handle = ++this.#lastHandle;
    const opening = this.#open(handle, file, options);
    this.#handles.set(
      handle,
      opening.catch(() => {
        this.#handles.delete(handle);
        return undefined;
      }),
    );
    return opening;
  }

  async #open(handle: number, file: FileId, options: OpenOptions): Promise<FileHandle> {
    const key = keyOfFile(file);
    const { access, share, oplock = 'none', overwrite = false, onBreak } = { ...options };
    if (!Number.isInteger(access) || !Number.isInteger(share) || (access & GENERIC_RIGHTS) !== 0) {
      throw new MainzError(
        'INVALID',
        'open needs access and share, as bits of Access and Share without generic rights',
      );
    }
    let awaited: { notice: Break; untilMs: number } | undefined;
    const request = (): FileRequest => {
      const overdue = awaited !== undefined && performance.now() >= awaited.untilMs ? [awaited.notice] : [];
      return {
        action: 'open',
        handle,
        service: String(this.#channel.service),
        access,
        share,
        oplock,
        overwrite,
        overdue,
      };
    };
    const pauseMsAfter = ({ status, breaks: [notice] }: FileReply): number | undefined => {
      if (status !== 'deferred') return undefined;
      const isSame = awaited?.notice.service === notice.service && awaited.notice.handle === notice.handle;
      if (awaited === undefined || !isSame) awaited = { notice, untilMs: performance.now() + this.#breakTimeoutMs };
      return Math.max(1, awaited.untilMs - performance.now());
    };
    const reply = await this.#channel.persist(key, request, pauseMsAfter, checkOptions(options));
    if (reply.status !== 'ok')
      throw new FileLockError('SHARING_VIOLATION', 'the file is open with a conflicting share mode');
    return new FileHandle(this.#channel, key, handle, reply.oplock ?? 'none', onBreak, () =>
      this.#handles.delete(handle),
    );
  }

  async opens(file: FileId): Promise<OpenInfo[]> {
    const { opens = [] } = await this.#channel.ask(keyOfFile(file), { action: 'list' });
    return opens.map((open) => ({
      ...open,
      ranges: open.ranges.map(({ offset, length, exclusive }) => ({
        offset: BigInt(offset),
        length: BigInt(length),
        exclusive,
      })),
    }));
  }

  async close(): Promise<void> {
    // Opens that are still deferred have no entry yet, and end with the channel.
    const closeIfOpen = async (opening: Promise<FileHandle | undefined>): Promise<void> =>
      (await Promise.race([opening, undefined]))?.close();
    await Promise.allSettled([...this.#handles.values()].map(closeIfOpen));
    await this.#channel.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

/** Opens the cluster's table of open files, through a node, a thread's connection or a client. */
export async function openFileLocks(connection: Connection, options: FileLocksOptions = {}): Promise<FileLocks> {
  const { timeoutMs = BREAK_TIMEOUT_MS, leaseMs } = checkOptions({
    timeoutMs: options.breakTimeoutMs,
    leaseMs: options.leaseMs,
  });
  const channel = await FileChannel.open(connection, leaseMs);
  const table = new FileTable(channel, options.breakTimeoutMs === Infinity ? Infinity : timeoutMs);
  try {
    const stop = await connection.onMessage(channel.service, (data) => table.receive(data));
    if (channel.signal.aborted) stop();
    channel.signal.addEventListener('abort', stop);
  } catch (error) {
    await Promise.allSettled([channel.close()]);
    throw error;
  }
  return table;
}
