import { mkdtempSync, rmSync } from 'node:fs';
import { constants, tmpdir } from 'node:os';
import { join } from 'node:path';

const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

const openScopes = new Set<Scope>();

function closeAll(): void {
  for (const scope of [...openScopes].reverse()) scope.close();
}

function exitOn(signal: NodeJS.Signals): void {
  process.exit(128 + constants.signals[signal]);
}

/** Owns processes and folders. Releasing them is synchronous, so that it also works while the process exits. */
export class Scope {
  readonly #releases: (() => void)[] = [];

  constructor() {
    if (openScopes.size === 0) {
      process.on('exit', closeAll);
      for (const signal of STOP_SIGNALS) process.on(signal, exitOn);
    }
    openScopes.add(this);
  }

  get closed(): boolean {
    return !openScopes.has(this);
  }

  /** A start-up that outlives its scope gets an error here, and what it made is released at once. */
  defer(release: () => void): void {
    this.#releases.push(release);
    if (!this.closed) return;
    this.close();
    throw new Error('the benchmark has moved on');
  }

  temporaryFolder(parent = tmpdir()): string {
    const path = mkdtempSync(join(parent, 'mainz-bench-'));
    this.defer(() => rmSync(path, { recursive: true, force: true, maxRetries: 5 }));
    return path;
  }

  close(): void {
    for (const release of this.#releases.splice(0).reverse()) release();
    if (!openScopes.delete(this) || openScopes.size > 0) return;
    process.off('exit', closeAll);
    for (const signal of STOP_SIGNALS) process.off(signal, exitOn);
  }
}

export async function withScope<T>(body: (scope: Scope) => Promise<T>): Promise<T> {
  const scope = new Scope();
  try {
    return await body(scope);
  } finally {
    scope.close();
  }
}
