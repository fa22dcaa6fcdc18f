import { nameOf, packFields, unpackFields } from '../../dist/api/operations.js';

/** A machine's persistent databases. Writes take time, and one that a crash interrupts is done whole or not at all. */
export class SimulatedStore {
  missing = [];
  #run;
  #disk;

  constructor(run) {
    this.#run = run;
    this.#disk = run.machine.copies ??= { syncedIn: 0, stamps: new Map(), entries: new Map() };
    this.stamps = this.#disk.stamps;
  }

  get syncedIn() {
    return this.#disk.syncedIn;
  }

  read(name, key) {
    return this.#disk.entries.get(name)?.get(nameOf(key));
  }

  /** One entry a page. */
  page(name, [index = 0]) {
    const entries = [...(this.#disk.entries.get(name) ?? [])];
    const fields = entries.slice(index, index + 1).flatMap(([key, value]) => [Buffer.from(key, 'latin1'), value]);
    return { entries: packFields(fields), next: index + 1 < entries.length ? Uint8Array.of(index + 1) : undefined };
  }

  async pageForPeer(name, cursor) {
    this.#run.sim.hasMicrotasks = true;
    return this.page(name, cursor);
  }

  async #write(change) {
    const { sim, shards, machine } = this.#run;
    const wait = (extraMs = 0) =>
      new Promise((resolve) =>
        shards[0].thread.after(sim.random.delayMs(1) + extraMs, () => (resolve(), (sim.hasMicrotasks = true))),
      );
    await wait(machine.diskDelayMs);
    while (sim.scheduler.nowMs < machine.diskHungUntilMs) await wait(100);
    change();
    await wait();
  }

  #put(name, stamp, entries, changes) {
    const fields = changes.flatMap((each) => unpackFields(each));
    for (let i = 0; i < fields.length; i += 2) if (fields[i]) entries.set(nameOf(fields[i]), fields[i + 1]);
    this.#disk.entries.set(name, entries);
    this.stamps.set(name, stamp);
  }

  apply(name, stamp, changes) {
    return this.#write(() => this.#put(name, stamp, this.#disk.entries.get(name) ?? new Map(), [changes]));
  }

  async replace(name, stamp, pages) {
    const changes = [];
    for await (const page of pages) changes.push(page);
    await this.#write(() => this.#put(name, stamp, new Map(), changes));
  }

  markSynced(generation) {
    return this.#write(() => (this.#disk.syncedIn = generation));
  }
}
