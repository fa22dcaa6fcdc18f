import { Scope } from './scope.js';

export type Start<System> = (scope: Scope) => Promise<System>;

/** The systems that neighbouring rows share. Each starts when a row first asks for it. */
export class Stage {
  readonly #scope = new Scope();
  readonly #started = new Map<Start<unknown>, Promise<unknown>>();

  shared<System>(start: Start<System>): Promise<System> {
    if (!this.#started.has(start)) this.#started.set(start, start(this.#scope));
    return this.#started.get(start) as Promise<System>;
  }

  close(): void {
    this.#scope.close();
  }
}
