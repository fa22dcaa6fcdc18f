import type { Eventually, Grant } from './backend.js';
import { MainzError } from './errors.js';
import { lentValueBytes } from './input.js';
import type { Bytes, LockedRecord } from './types.js';
import { WritePromise } from './write-promise.js';

const DONE = Promise.resolve();

function ignore(): void {}

/** Keeps a failure from becoming an unhandled rejection; whoever awaits the promise still sees it. */
function quiet<T>(promise: Promise<T>): Promise<T> {
  promise.catch(ignore);
  return promise;
}

export function fenceOf(generation: number, count: number): bigint {
  return (BigInt(generation) << 32n) | BigInt(count);
}

export class RecordHandle implements LockedRecord {
  value: Uint8Array | undefined;
  readonly #grant: Grant;
  #controller: AbortController | undefined;
  #unlocking: Promise<void> | undefined;
  /** Writes that are under way or have failed. */
  #writes: Map<WritePromise, Promise<unknown>> | undefined;
  #writeCount = 0;

  constructor(grant: Grant) {
    this.#grant = grant;
    this.value = grant.value;
  }

  get fence(): bigint {
    return fenceOf(this.#grant.fenceGeneration, this.#grant.fenceCount);
  }

  get signal(): AbortSignal {
    if (this.#controller === undefined) {
      const controller = new AbortController();
      this.#controller = controller;
      if (this.#grant.lost !== undefined) controller.abort(this.#grant.lost);
      else this.#grant.onLost = (error) => controller.abort(error);
    }
    return this.#controller.signal;
  }

  store(value: Bytes): Promise<void> {
    return this.#write(value, false);
  }

  delete(): Promise<void> {
    return this.#write('', true);
  }

  storeUnlock(value: Bytes): Promise<void> {
    if (this.#unlocking !== undefined) return this.#refuseAfterUnlock();
    let bytes: Uint8Array;
    try {
      bytes = lentValueBytes(value);
    } catch (error) {
      return this.#unlockAndRefuse(error);
    }
    return this.#finish(true, bytes);
  }

  deleteUnlock(): Promise<void> {
    return this.#unlocking !== undefined ? this.#refuseAfterUnlock() : this.#finish(true, undefined);
  }

  unlock(): Promise<void> {
    if (this.#unlocking === undefined) return this.#finish(false, undefined);
    return this.#unlocking === DONE ? DONE : this.#unlocking.catch(ignore);
  }

  /** Unlocks if the holder has not, and reports every failure that the holder has not looked at. */
  [Symbol.asyncDispose](): Promise<void> {
    const unlocking = this.#unlocking;
    if (unlocking instanceof WritePromise && !unlocking.observed) return unlocking;
    return this.unlock();
  }

  #unlockAndRefuse(error: unknown): Promise<void> {
    const refuse = (): Promise<void> => Promise.reject(error);
    this.#unlocking = WritePromise.following(this.unlock().then(refuse, refuse));
    return this.#unlocking;
  }

  #refuseAfterUnlock(): Promise<void> {
    return quiet(Promise.reject(new MainzError('LOCK_LOST', 'the record has been unlocked')));
  }

  #write(value: Bytes, deletes: boolean): Promise<void> {
    if (this.#unlocking !== undefined) return this.#refuseAfterUnlock();
    const number = ++this.#writeCount;
    let outcome: Promise<unknown>;
    try {
      const copy = deletes ? undefined : new Uint8Array(lentValueBytes(value));
      const pending = this.#grant.write(copy, false);
      const before = this.value;
      this.value = copy;
      if (pending === undefined) return DONE;
      outcome = pending.catch((error: unknown) => {
        if (number === this.#writeCount) this.value = before;
        throw error;
      });
    } catch (error) {
      outcome = Promise.reject(error);
    }
    const promise = WritePromise.following(outcome);
    this.#writes ??= new Map();
    const writes = this.#writes;
    writes.set(promise, outcome);
    outcome.then(() => writes.delete(promise), ignore);
    return promise;
  }

  #finish(writes: boolean, value: Uint8Array | undefined): Promise<void> {
    let outcome: Eventually<unknown>;
    try {
      outcome = writes ? this.#grant.write(value, true) : this.#grant.unlock();
    } catch (error) {
      outcome = Promise.reject(error);
    }
    if (this.#writes !== undefined) outcome = reportIgnoredFailure(this.#writes, outcome);
    this.#unlocking = outcome instanceof Promise ? WritePromise.following(outcome) : DONE;
    return this.#unlocking;
  }
}

async function reportIgnoredFailure(writes: Map<WritePromise, Promise<unknown>>, unlocked: unknown): Promise<void> {
  await unlocked;
  for (const [promise, outcome] of writes) {
    await outcome.catch((error: unknown) => {
      if (!promise.observed) throw error;
    });
  }
}
