import type { SetUp } from './rows.js';
import { Scope } from './scope.js';
import type { Workload } from './workloads/workload.js';

export type Start<System> = (scope: Scope) => Promise<System>;

/** The systems that neighbouring rows share. Each starts when a row first asks for it. */
export class Stage {
  #scope: Scope | undefined;
  readonly #started = new Map<Start<unknown>, Promise<unknown>>();

  shared<System>(start: Start<System>): Promise<System> {
    this.#scope ??= new Scope();
    if (!this.#started.has(start)) this.#started.set(start, start(this.#scope));
    return this.#started.get(start) as Promise<System>;
  }

  /** Stops every system. One that is asked for again starts anew. */
  clear(): void {
    this.#scope?.close();
    this.#scope = undefined;
    this.#started.clear();
  }
}

export function on<System>(start: Start<System>, workload: Workload<System>): SetUp {
  return async (stage, database, settings) => workload(await stage.shared(start), database, settings);
}
