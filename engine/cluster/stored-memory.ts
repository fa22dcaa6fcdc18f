import { assert } from '../assert.js';
import type { ClusterMemory, MembershipEnvironment } from './environment.js';

/** What a node remembers, and how much of that its disk has. No step waits for the disk, so heartbeats never do. */
export class StoredMemory {
  saved: ClusterMemory;
  /** When the write that is under way began. */
  savingSinceMs: number | undefined = undefined;
  /** When the last finished write began. */
  savedFromMs = -Infinity;

  constructor(
    private readonly env: MembershipEnvironment,
    private readonly hasDisk: boolean,
    public current: ClusterMemory,
    private readonly onSaved: () => void,
  ) {
    this.saved = current;
  }

  change(change: Partial<ClusterMemory>): void {
    const { promised, accepted } = this.current;
    this.current = { ...this.current, ...change };
    assert(this.current.promised >= promised, 'R3: a promise is never taken back');
    assert(this.current.accepted.generation >= accepted.generation, 'R3: the accepted generation never falls');
    this.save();
  }

  /** Writes even if nothing has changed, which shows whether the disk works. */
  save(): void {
    const memory = this.current;
    if (!this.hasDisk) this.saved = memory;
    if (!this.hasDisk || this.savingSinceMs !== undefined) return;
    const startedAtMs = this.env.now();
    this.savingSinceMs = startedAtMs;
    this.env.remember(memory, () => {
      this.saved = memory;
      this.savedFromMs = startedAtMs;
      this.savingSinceMs = undefined;
      if (this.current !== memory) this.save();
      this.onSaved();
    });
  }
}
