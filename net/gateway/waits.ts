import { setMaxListeners } from 'node:events';
import type { CallerOptions } from '../../api/backend.js';
import { MainzError, RECALLED } from '../../api/errors.js';
import type { WaitOptions } from '../../api/types.js';
import { type Frame, NO_VALUE } from '../../engine/wire/frame.js';
import { Ask, AskFlag, NO_TIMEOUT } from '../protocol/frames.js';

/** Shared, since a stack trace costs more than the rest of a request. */
const CANCELLED = new MainzError('TIMEOUT', 'the client gave up waiting');

export function isDelete({ type, value }: Frame): boolean {
  return type === Ask.put && value.length === NO_VALUE;
}

/** The options of a request that the client may cancel. A signal is dear, so it is made only if the backend waits. */
class CancellableOptions implements WaitOptions, CallerOptions {
  private controller: AbortController | undefined = undefined;

  constructor(
    readonly timeoutMs: number | undefined,
    readonly caller: string,
    readonly deletes: boolean,
    readonly isRecallable: boolean,
  ) {}

  get signal(): AbortSignal {
    this.controller ??= new AbortController();
    return this.controller.signal;
  }

  cancel(reason: MainzError): void {
    this.controller?.abort(reason);
  }
}

/** One client's requests that wait for a record. */
export class Waits {
  private readonly open = new Map<number, WaitOptions>();
  /** These two are made on first use, so that an idle connection stays small. */
  private connection: AbortController | undefined = undefined;
  private untimed: (WaitOptions & CallerOptions) | undefined = undefined;

  constructor(private readonly caller: string) {}

  get size(): number {
    return this.open.size;
  }

  has(id: number): boolean {
    return this.open.has(id);
  }

  /** A request is not recallable if ending it early could leave its outcome unknown, or if it belongs to a lock. */
  optionsFor(frame: Frame, isRecallable = true): WaitOptions & CallerOptions {
    const { flags, b } = frame;
    const deletes = isDelete(frame);
    const timeoutMs = b === NO_TIMEOUT ? undefined : b;
    const { caller } = this;
    if ((flags & AskFlag.cancellable) !== 0 || !isRecallable)
      return new CancellableOptions(timeoutMs, caller, deletes, isRecallable);
    this.untimed ??= this.newUntimed();
    const untimed = this.untimed;
    return timeoutMs === undefined && !deletes ? untimed : { timeoutMs, signal: untimed.signal, caller, deletes };
  }

  private newUntimed(): WaitOptions & CallerOptions {
    this.connection = new AbortController();
    const { signal } = this.connection;
    setMaxListeners(0, signal);
    return { timeoutMs: undefined, signal, caller: this.caller, deletes: false };
  }

  add(id: number, options: WaitOptions): void {
    this.open.set(id, options);
  }

  remove(id: number): void {
    this.open.delete(id);
  }

  cancel(id: number): void {
    const options = this.open.get(id);
    if (options instanceof CancellableOptions) options.cancel(CANCELLED);
  }

  recall(): void {
    const { connection } = this;
    this.connection = undefined;
    this.untimed = undefined;
    connection?.abort(RECALLED);
    for (const options of this.open.values())
      if (options instanceof CancellableOptions && options.isRecallable) options.cancel(RECALLED);
  }

  cancelAll(): void {
    this.connection?.abort(CANCELLED);
    for (const id of this.open.keys()) this.cancel(id);
  }
}
