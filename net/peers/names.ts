import { lookup } from 'node:dns/promises';
import { isIP } from 'node:net';
import { MainzError, messageOf } from '../../api/errors.js';

const SLOW_MS = 1000;
const PAUSE_MS_MIN = 250;
const PAUSE_MS_MAX = 5000;
const NAMES_MAX = 1024;

interface Entry {
  /** The last answer. It outlasts failures. */
  ips: readonly string[];
  pending: Promise<readonly string[]> | undefined;
  dueAtMs: number;
  /** What has been logged since the last quick answer. */
  troubles: Set<string>;
}

/**
 * Looks host names up, and remembers the answers. A process runs only two lookups at a time and cannot cancel one, so
 * each name has at most one under way, and a slow name pauses for longer.
 */
export class Names {
  private readonly entries = new Map<string, Entry>();

  constructor(private readonly warn: (message: string) => void) {}

  /** The last answer, at once. */
  known(host: string): readonly string[] {
    return isIP(host) === 0 ? (this.entries.get(host)?.ips ?? []) : [host];
  }

  /** Starts a lookup, unless one is under way or has just ended. `onAnswer` is called if it succeeds. */
  refresh(host: string, onAnswer: (ips: readonly string[]) => void): void {
    const entry = this.entries.get(host);
    if (isIP(host) !== 0 || entry?.pending !== undefined || performance.now() < (entry?.dueAtMs ?? 0)) return;
    this.lookUp(host).then(onAnswer, () => {});
  }

  /** Waits for as long as the lookup takes. */
  async lookUp(host: string): Promise<readonly string[]> {
    if (isIP(host) !== 0) return [host];
    const entry = this.entries.get(host) ?? { ips: [], pending: undefined, dueAtMs: 0, troubles: new Set() };
    this.entries.set(host, entry);
    if (this.entries.size > NAMES_MAX) this.entries.delete(this.entries.keys().next().value as string);
    entry.pending ??= this.ask(host, entry);
    return entry.pending;
  }

  private async ask(host: string, entry: Entry): Promise<readonly string[]> {
    const startedAtMs = performance.now();
    const report = (trouble: string, otherwise: string): void => {
      const meanwhile = entry.ips.length === 0 ? otherwise : `its last answer, ${entry.ips.join(', ')}, is used`;
      if (!entry.troubles.has(trouble)) this.warn(`${trouble}; ${meanwhile}`);
      entry.troubles.add(trouble);
    };
    const timer = setTimeout(report, SLOW_MS, `the lookup of ${host} is slow`, 'it is waited for').unref();
    try {
      entry.ips = (await lookup(host, { all: true })).map(({ address }) => address);
      if (performance.now() - startedAtMs < SLOW_MS) entry.troubles.clear();
      return entry.ips;
    } catch (cause) {
      const trouble = `the lookup of ${host} failed (${(cause as NodeJS.ErrnoException).code ?? messageOf(cause)})`;
      report(trouble, 'check the name and the name server');
      throw new MainzError('UNAVAILABLE', trouble, { cause });
    } finally {
      clearTimeout(timer);
      const nowMs = performance.now();
      entry.pending = undefined;
      entry.dueAtMs = nowMs + Math.min(Math.max(nowMs - startedAtMs, PAUSE_MS_MIN), PAUSE_MS_MAX);
    }
  }
}
