import { setTimeout as sleep } from 'node:timers/promises';
import { packFields } from '../../api/operations.js';
import { decodeRecords, type RawRecord } from '../../net/samba/payloads.js';
import {
  bytesAt,
  Control,
  cString,
  DatabaseFlag,
  NO_REPLY,
  readCString,
  RECORD_HEADER_BYTES,
  SEQUENCE_KEY,
  u32s,
  u64,
} from '../../net/samba/protocol.js';
import type { ClientSocket } from '../../net/samba/client-socket.js';
import type { SambaDaemon } from './daemon.js';
import { type Database, isVolatile, type Kind, Refusal, type VolatileDatabase } from './databases.js';
import { TdbFlag } from './libtdb.js';
import type { ControlHandler } from './node-controls.js';
import { encodeDatabaseStatistics } from './statistics.js';
import { storeNameOf } from './tdb-store.js';

const KINDS: Kind[] = ['volatile', 'persistent', 'replicated'];
/** A client sends a failed commit again at once, and without limit. */
const FAILED_COMMIT_PAUSE_MS = 200;
const READY_POLL_MS = 20;

async function addDatabase({ databases, store }: SambaDaemon, name: string, kind: Kind): Promise<Database> {
  const database = databases.add(name, kind);
  return isVolatile(database) ? database : store.create(storeNameOf(database));
}

/** Makes the other nodes list it too. They need not have it attached in order to hold its records. */
export function spreadDatabase({ router }: SambaDaemon, { kind, name }: Database, nodes: number[]): Promise<unknown> {
  const request = {
    opcode: Control.adoptDatabase,
    service: 0n,
    flags: 0,
    data: Buffer.concat([u32s(KINDS.indexOf(kind)), cString(name)]),
  };
  return Promise.all(nodes.map((node) => router.control(node, request, 1000)));
}

async function attach(daemon: SambaDaemon, data: Buffer, kind: Kind): Promise<Buffer> {
  const { tunables } = daemon.settings;
  if (tunables.AllowClientDBAttach === 0) throw new Refusal('AllowClientDBAttach is 0');
  // A client reads a persistent file by itself, so it must not get it before the node has caught up.
  for (
    const endsAtMs = performance.now() + tunables.DeferredAttachTO * 1000;
    !daemon.isReady;
    await sleep(READY_POLL_MS)
  ) {
    const status = await daemon.cluster.status();
    const isInactive = ['stopped', 'banned'].includes(status.nodes.find(({ id }) => id === daemon.pnn)?.state ?? '');
    if (isInactive || performance.now() > endsAtMs)
      throw new Refusal(`the node is not ready: ${status.reason ?? 'its persistent databases have not caught up'}`);
  }
  const count = daemon.databases.all.length;
  const database = await addDatabase(daemon, readCString(data), kind);
  if (daemon.databases.all.length > count) await spreadDatabase(daemon, database, daemon.router.members);
  return u32s(database.id);
}

/** Resolves with whether the commit is on every active node. If not, the local file has the outcome, unless this node is out. */
export function commitChanges(
  daemon: SambaDaemon,
  database: Database,
  changes: Uint8Array,
  baseSequence?: number,
): Promise<boolean> {
  const { replica, statistics } = daemon;
  const name = storeNameOf(database);
  const startedAtMs = performance.now();
  return new Promise((resolve) => {
    replica.commit(name, baseSequence ?? replica.stampOf(name).sequence, changes, (error) => {
      if (error === undefined) {
        statistics.commits.record(performance.now() - startedAtMs);
        return resolve(true);
      }
      daemon.log.warn(`a commit to ${database.name} failed: ${error.message}`);
      void daemon.untilReady().then(() => setTimeout(resolve, FAILED_COMMIT_PAUSE_MS, false));
    });
    daemon.turnSoon();
  });
}

export function changesOf(records: RawRecord[]): Uint8Array {
  if (records.some(([, stored]) => stored.length < RECORD_HEADER_BYTES)) throw new Refusal('a record lacks its header');
  return packFields(records.filter(([key]) => !key.equals(SEQUENCE_KEY)).flat());
}

async function commit(daemon: SambaDaemon, data: Buffer, client: ClientSocket | undefined): Promise<number> {
  const database = daemon.databases.get(data.readUInt32LE());
  if (isVolatile(database)) throw new Refusal(`${database.name} is not persistent`);
  const records = decodeRecords(data);
  // The client numbers its commit after the one that it read, so a commit that came between is noticed.
  const sequence = records.findLast(([key]) => key.equals(SEQUENCE_KEY))?.[1].readBigUInt64LE(RECORD_HEADER_BYTES);
  const baseSequence = sequence === undefined ? undefined : Number(sequence) - 1;
  if (await commitChanges(daemon, database, changesOf(records), baseSequence)) return 0;
  // After an error, a client takes the next sequence number for its own commit, although it may be another's.
  if (baseSequence !== undefined && daemon.replica.stampOf(storeNameOf(database)).sequence <= baseSequence + 1)
    client?.close('a commit that failed');
  return -1;
}

/** The controls that attach, describe and commit to databases. */
export function databaseControls(daemon: SambaDaemon): Record<number, ControlHandler> {
  const { databases, checkouts, router, settings } = daemon;
  const named = (data: Buffer): Database => databases.get(data.readUInt32LE());
  const volatile = (data: Buffer): VolatileDatabase => {
    const database = named(data);
    if (!isVolatile(database)) throw new Refusal(`${database.name} is not volatile`);
    return database;
  };
  return {
    [Control.attach]: ({ data }) => attach(daemon, data, 'volatile'),
    [Control.attachPersistent]: ({ data }) => attach(daemon, data, 'persistent'),
    [Control.attachReplicated]: ({ data }) => attach(daemon, data, 'replicated'),
    [Control.adoptDatabase]: async ({ data }) => {
      await addDatabase(daemon, readCString(data, 4), KINDS[data.readUInt32LE()] ?? 'volatile');
    },
    async [Control.detach]({ data }) {
      if (settings.tunables.AllowClientDBAttach !== 0) throw new Refusal('AllowClientDBAttach must be 0');
      const request = { opcode: Control.dropDatabase, service: 0n, flags: 0, data: u32s(volatile(data).id) };
      await Promise.all(
        router.members.map((node) => router.control(node, request, settings.tunables.ControlTimeout * 1000)),
      );
      return undefined;
    },
    async [Control.dropDatabase]({ data }) {
      const database = volatile(data);
      databases.detach(database);
      await daemon.bulk.wipeOwned(database);
      return undefined;
    },
    [Control.getDbMap]: () => u32s(databases.all.length, ...databases.all.flatMap(({ id, marks }) => [id, marks])),
    [Control.getDbName]: ({ data }) => cString(named(data).name),
    [Control.getDbPath]: ({ data }) => cString(named(data).path),
    [Control.getOpenFlags]: ({ data }) => u32s(named(data).flags),
    [Control.enableSeqnum]({ data }) {
      const database = named(data);
      if (isVolatile(database)) database.tdb.enableSeqnum();
      database.flags |= TdbFlag.seqnum;
      return;
    },
    [Control.setDbReadOnly]: ({ data }) => {
      volatile(data).marks |= DatabaseFlag.readOnly;
    },
    [Control.setDbSticky]: ({ data }) => {
      volatile(data).marks |= DatabaseFlag.sticky;
    },
    // A node does not start with a damaged file, so every database is healthy.
    [Control.getDbHealth]: ({ data }) => {
      named(data);
    },
    [Control.setDbHealthy]: ({ data }) => {
      named(data);
    },
    [Control.getDbSeqnum]: ({ data }) => u64(BigInt(daemon.replica.stampOf(storeNameOf(named(data))).sequence)),
    [Control.getDbStatistics]: ({ data }) => encodeDatabaseStatistics(named(data).lockWaits),
    [Control.scheduleForDeletion]: ({ data }) => {
      checkouts.noteEmptied(volatile(data), bytesAt(data, 36, data.readUInt32LE(32)));
    },
    [Control.commit]: ({ data }, client) => commit(daemon, data, client),
    [Control.pushRecord]({ data, flags }) {
      const key = bytesAt(data, 36, data.readUInt32LE(32));
      const value = bytesAt(data, 40 + key.length, data.readUInt32LE(36 + key.length));
      if (data.readUInt32LE() !== daemon.generation) return (flags & NO_REPLY) === 0 ? -1 : undefined;
      daemon.bulk.keepCopy(
        volatile(data.subarray(4)),
        key,
        Buffer.concat([bytesAt(data, 8, RECORD_HEADER_BYTES), value]),
      );
      return;
    },
  };
}
