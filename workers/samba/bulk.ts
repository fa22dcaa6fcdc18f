import { setImmediate as nextTurn } from 'node:timers/promises';
import { TRANSACTION_BYTES_MAX, VALUE_BYTES_MAX } from '../../api/limits.js';
import { packFields, unpackFields } from '../../api/operations.js';
import { Mark } from '../../engine/records/notes.js';
import type { RecordShard } from '../../engine/records/record-shard.js';
import { Lock, Slot } from '../../engine/store/layout.js';
import { DATABASE_ID_BYTES, Slice } from '../../engine/wire/frame.js';
import type { ClientSocket } from '../../net/samba/client-socket.js';
import { decodeRecords, encodeRecord, type RawRecord } from '../../net/samba/payloads.js';
import { Control, RECORD_HEADER_BYTES, RecordAt, u32s } from '../../net/samba/protocol.js';
import type { ChainLocks } from './chain-locks.js';
import { type Checkouts, Overwrite } from './checkouts.js';
import { changesOf, commitChanges, type CommitEnvironment } from './commits.js';
import type { ControlHandler } from './controls.js';
import { type Database, type Databases, isVolatile, Refusal, type VolatileDatabase } from './databases.js';
import type { Router } from './router.js';
import type { SambaSettings } from './settings.js';
import { storeNameOf, type TdbStore, WIPE } from './tdb-store.js';

const SLOTS_PER_PAGE = 2048;
const PAGE_BYTES = 256 * 1024;
const STAGED_BYTES_MAX = 1024 * 1024 * 1024;

export interface BulkEnvironment extends CommitEnvironment {
  readonly pnn: number;
  readonly settings: Pick<SambaSettings, 'tunables'>;
  readonly router: Pick<Router, 'members' | 'control'>;
  readonly shard: RecordShard;
  readonly databases: Pick<Databases, 'get' | 'findVolatile'>;
  readonly store: Pick<TdbStore, 'dump'>;
  readonly checkouts: Pick<Checkouts, 'keyFor' | 'storedForm'>;
  readonly chains: Pick<ChainLocks, 'read'>;
  deliver(service: bigint, data: Buffer): void;
}

/** The tool's wipe or restore of one database. It sends every step to every node; the node that it talks to does the work. */
interface Staging {
  wipes: boolean;
  isSpoilt: boolean;
  service: bigint | undefined;
  records: RawRecord[];
  recordCount: number;
  byteCount: number;
}

/** Work on whole databases: traversals, wipes and restores. */
export class Bulk {
  private readonly stagings = new Map<Database, Staging>();

  constructor(private readonly env: BulkEnvironment) {}

  controls(): Record<number, ControlHandler> {
    const named = (data: Buffer): Database => this.env.databases.get(data.readUInt32LE());
    const staged = (data: Buffer): Staging => {
      const staging = this.stagings.get(named(data));
      if (staging === undefined) throw new Refusal('no transaction has been started');
      return staging;
    };
    const traverse: ControlHandler = ({ data, opcode }) => {
      const parameters = [
        named(data),
        data.readUInt32LE(4),
        data.readBigUInt64LE(8),
        opcode === Control.traverseStartExt && data.readUInt8(16) !== 0,
      ] as const;
      // The client discards records that come before the reply.
      setImmediate(() => this.traverse(...parameters));
    };
    return {
      [Control.traverseStart]: traverse,
      [Control.traverseStartExt]: traverse,
      [Control.ownedRecords]: ({ data }) => this.ownedRecords(data.readUInt32LE(), data.readUInt32LE(4)),
      [Control.freeze]: ({ data }) => {
        named(data);
      },
      [Control.thaw]: ({ data }) => {
        this.stagings.delete(named(data));
      },
      [Control.transactionStart]: ({ data }) => {
        this.stagings.set(named(data), {
          wipes: false,
          isSpoilt: false,
          service: undefined,
          records: [],
          recordCount: 0,
          byteCount: 0,
        });
      },
      [Control.wipeDatabase]: async ({ data }) => {
        const database = named(data);
        staged(data).wipes = true;
        if (isVolatile(database)) await this.wipeOwned(database);
      },
      [Control.pushStart]: ({ data }) => {
        staged(data).service = data.readBigUInt64LE(8);
      },
      [Control.pushConfirm]: ({ data }) => u32s(staged(data).recordCount),
      [Control.transactionCommit]: ({ data }, client) => this.commit(named(data), staged(data), client),
    };
  }

  /** Takes the records of a restore out of the messages to this node. */
  onMessage(service: bigint, data: Buffer): void {
    for (const staging of this.stagings.values()) {
      if (staging.service !== service || staging.isSpoilt) continue;
      staging.byteCount += data.length;
      staging.isSpoilt = staging.byteCount > STAGED_BYTES_MAX;
      try {
        for (const record of decodeRecords(Buffer.from(data))) staging.recordCount = staging.records.push(record);
      } catch {
        staging.isSpoilt = true;
      }
    }
  }

  private async commit(
    database: Database,
    { wipes, records, isSpoilt }: Staging,
    client: ClientSocket | undefined,
  ): Promise<number> {
    this.stagings.delete(database);
    if (isSpoilt) throw new Refusal('the records that were pushed are malformed, or above 1 GiB');
    if (client === undefined) return 0;
    if (isVolatile(database)) {
      const stored = await Promise.all(records.map(([key, value]) => this.overwrite(database, key, value)));
      return stored.every(Boolean) ? 0 : -1;
    }
    const changes = Buffer.concat([wipes ? WIPE : new Uint8Array(), changesOf(records)]);
    if (changes.length > TRANSACTION_BYTES_MAX) throw new Refusal('a persistent database can be restored up to 16 MiB');
    return (await commitChanges(this.env, database, changes)) ? 0 : -1;
  }

  private overwrite(database: VolatileDatabase, key: Uint8Array, stored: Buffer | undefined): Promise<boolean> {
    const { shard, checkouts } = this.env;
    this.env.turnSoon();
    return new Promise((resolve) =>
      shard.ownership.enqueue(checkouts.keyFor(database, key), new Overwrite(shard, stored, resolve)),
    );
  }

  /** The slots from the `start`th on, at most a page, of the records of this database that the node owns. */
  private *ownedSlots(id: number, start: number): Generator<[slot: number, key: Buffer]> {
    const { table } = this.env.shard.context;
    const first = table.firstSlot + start * Slot.words;
    for (let slot = first; slot < Math.min(table.slotsEnd, first + SLOTS_PER_PAGE * Slot.words); slot += Slot.words) {
      if (!table.isOwned(slot)) continue;
      const key = table.keyOf(slot);
      if (key.memory.words[key.at + 1] >>> 0 === id) yield [slot, Buffer.from(key.view().subarray(DATABASE_ID_BYTES))];
    }
  }

  private get slotCount(): number {
    const { table } = this.env.shard.context;
    return (table.slotsEnd - table.firstSlot) / Slot.words;
  }

  async wipeOwned(database: VolatileDatabase): Promise<void> {
    for (let start = 0; start < this.slotCount; start += SLOTS_PER_PAGE) {
      await Promise.all(
        [...this.ownedSlots(database.id, start)].map(([, key]) => this.overwrite(database, key, undefined)),
      );
    }
  }

  /** The answer is where to go on, or 0, and then keys and records as fields. */
  private async ownedRecords(id: number, start: number): Promise<Buffer> {
    const { checkouts, chains, databases, shard } = this.env;
    const { table } = shard.context;
    const database = databases.findVolatile(id);
    const fields: Buffer[] = [];
    let byteCount = 0;
    for (const [slot, key] of this.ownedSlots(id, start)) {
      const fromTable = Buffer.from(checkouts.storedForm(slot));
      // A record that is on its way into the file or out of it is found in one of the two.
      const fromFile =
        database !== undefined && table.holderOf(slot) !== 0 ? await chains.read(database, key) : undefined;
      const isStillHere =
        table.isOwned(slot) && Buffer.compare(table.keyOf(slot).view().subarray(DATABASE_ID_BYTES), key) === 0;
      const stored = fromFile ?? (isStillHere ? Buffer.from(checkouts.storedForm(slot)) : fromTable);
      if (stored.length > VALUE_BYTES_MAX) {
        this.env.log.warn(`a traversal of ${database?.name} leaves out a record above ${VALUE_BYTES_MAX} bytes`);
        continue;
      }
      if (byteCount > 0 && byteCount + stored.length > PAGE_BYTES)
        return Buffer.concat([u32s((slot - table.firstSlot) / Slot.words), packFields(fields)]);
      fields.push(key, stored);
      byteCount += key.length + stored.length;
    }
    return Buffer.concat([
      u32s(start + SLOTS_PER_PAGE < this.slotCount ? start + SLOTS_PER_PAGE : 0),
      packFields(fields),
    ]);
  }

  private async traverse(database: Database, requestId: number, service: bigint, withEmpty: boolean): Promise<void> {
    const { env } = this;
    const endsAtMs = performance.now() + env.settings.tunables.TraverseTimeout * 1000;
    const send = (packed: Uint8Array): void => {
      const fields = unpackFields(packed) as Uint8Array[];
      for (let i = 0; i < fields.length; i += 2) {
        if (withEmpty || fields[i + 1].length > RECORD_HEADER_BYTES)
          env.deliver(service, encodeRecord(requestId, fields[i], fields[i + 1]));
      }
    };
    const fromNode = async (node: number): Promise<void> => {
      for (let start = 0; performance.now() < endsAtMs; await nextTurn()) {
        const request = { opcode: Control.ownedRecords, service: 0n, flags: 0, data: u32s(database.id, start) };
        const { status, data } = await env.router.control(node, request, endsAtMs - performance.now());
        if (status !== 0 || data === undefined || isOver) return;
        send(data.subarray(4));
        start = Buffer.from(data.subarray(0, 4)).readUInt32LE();
        if (start === 0) return;
      }
    };
    let isOver = false;
    let timer: NodeJS.Timeout | undefined;
    const late = new Promise((resolve) => {
      timer = setTimeout(
        () => resolve(env.statistics.timeouts.traversals++),
        Math.max(1, endsAtMs - performance.now()),
      );
    });
    const work = isVolatile(database)
      ? Promise.all(env.router.members.map(fromNode))
      : env.store.dump(storeNameOf(database)).then((records) => records.forEach(send));
    await Promise.race([
      work.catch((error: Error) => env.log.warn(`a traversal of ${database.name} failed: ${error.message}`)),
      late,
    ]);
    isOver = true;
    clearTimeout(timer);
    env.deliver(service, encodeRecord(requestId, new Uint8Array(), new Uint8Array()));
  }

  /** Keeps what an owner's client has pushed as this node's stale copy, to which the record falls back if the owner is lost. */
  keepCopy(database: VolatileDatabase, key: Uint8Array, stored: Buffer): void {
    const { checkouts, shard, pnn } = this.env;
    const { table } = shard.context;
    const owner = stored.readUInt32LE(RecordAt.owner);
    const slot = owner === pnn ? 0 : table.findOrInsert(checkouts.keyFor(database, key), false);
    if (slot === 0) return;
    // Not older than the copy that is here, since the owner got the record from the newest.
    const [count, generation] = [stored.readInt32LE(0), stored.readInt32LE(4)];
    const isNewer =
      (generation - table.index[slot + Slot.rsnGeneration] || count - table.index[slot + Slot.rsnCount]) >= 0;
    const isUsable =
      isNewer &&
      generation > 0 &&
      generation <= shard.context.routes.generation &&
      !table.isOwned(slot) &&
      !table.has(slot, Lock.borrowed);
    if (!isUsable || !table.store(slot, Slice.of(stored.subarray(RecordAt.flags)), false))
      return shard.context.freeIfUnused(slot);
    table.setRsn(slot, generation, count);
    if (shard.context.routes.hasStayedSince(owner, generation))
      shard.context.setMarks(slot, Mark.sentTo | Mark.hollow, owner);
  }
}
