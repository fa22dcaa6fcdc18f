import { setTimeout as sleep } from 'node:timers/promises';
import type { RecordShard } from '../../engine/records/record-shard.js';
import { decodeRecords } from '../../net/samba/payloads.js';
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
import type { ThreadSession } from '../session/thread-session.js';
import type { Bulk } from './bulk.js';
import type { Checkouts } from './checkouts.js';
import { changesOf, commitChanges, type CommitEnvironment } from './commits.js';
import type { ControlHandler } from './controls.js';
import { type Database, type Databases, isVolatile, type Kind, Refusal, type VolatileDatabase } from './databases.js';
import { TdbFlag } from './libtdb.js';
import { READY_POLL_MS } from './readiness.js';
import type { Router } from './router.js';
import type { SambaSettings } from './settings.js';
import { encodeDatabaseStatistics } from './statistics.js';
import { storeNameOf, type TdbStore } from './tdb-store.js';

const KINDS: Kind[] = ['volatile', 'persistent', 'replicated'];

type ControlRouter = Pick<Router, 'members' | 'control'>;

export interface DatabaseControlsEnvironment extends CommitEnvironment {
  readonly pnn: number;
  readonly settings: Pick<SambaSettings, 'tunables'>;
  readonly cluster: Pick<ThreadSession, 'status'>;
  readonly router: ControlRouter;
  readonly shard: Pick<RecordShard, 'context'>;
  readonly databases: Databases;
  readonly store: Pick<TdbStore, 'create'>;
  readonly checkouts: Pick<Checkouts, 'noteEmptied'>;
  readonly bulk: Pick<Bulk, 'wipeOwned' | 'keepCopy'>;
}

async function addDatabase(
  { databases, store }: DatabaseControlsEnvironment,
  name: string,
  kind: Kind,
): Promise<Database> {
  const database = databases.add(name, kind);
  return isVolatile(database) ? database : store.create(storeNameOf(database));
}

/** Makes the other nodes list it too. They need not have it attached in order to hold its records. */
export function spreadDatabase(router: ControlRouter, { kind, name }: Database): Promise<unknown> {
  const request = {
    opcode: Control.adoptDatabase,
    service: 0n,
    flags: 0,
    data: Buffer.concat([u32s(KINDS.indexOf(kind)), cString(name)]),
  };
  return Promise.all(router.members.map((node) => router.control(node, request, 1000)));
}

async function attach(env: DatabaseControlsEnvironment, data: Buffer, kind: Kind): Promise<Buffer> {
  const { tunables } = env.settings;
  if (tunables.AllowClientDBAttach === 0) throw new Refusal('AllowClientDBAttach is 0');
  // A client reads a persistent file by itself, so it must not get it before the node has caught up.
  for (
    const endsAtMs = performance.now() + tunables.DeferredAttachTO * 1000;
    !env.readiness.isReady;
    await sleep(READY_POLL_MS)
  ) {
    const status = await env.cluster.status();
    const isInactive = ['stopped', 'banned'].includes(status.nodes.find(({ id }) => id === env.pnn)?.state ?? '');
    if (isInactive || performance.now() > endsAtMs)
      throw new Refusal(`the node is not ready: ${status.reason ?? 'its persistent databases have not caught up'}`);
  }
  const count = env.databases.all.length;
  const database = await addDatabase(env, readCString(data), kind);
  if (env.databases.all.length > count) await spreadDatabase(env.router, database);
  return u32s(database.id);
}

async function commit(
  env: DatabaseControlsEnvironment,
  data: Buffer,
  client: ClientSocket | undefined,
): Promise<number> {
  const database = env.databases.get(data.readUInt32LE());
  if (isVolatile(database)) throw new Refusal(`${database.name} is not persistent`);
  const records = decodeRecords(data);
  // The client numbers its commit after the one that it read, so a commit that came between is noticed.
  const sequence = records.findLast(([key]) => key.equals(SEQUENCE_KEY))?.[1].readBigUInt64LE(RECORD_HEADER_BYTES);
  const baseSequence = sequence === undefined ? undefined : Number(sequence) - 1;
  if (await commitChanges(env, database, changesOf(records), baseSequence)) return 0;
  // After an error, a client takes the next sequence number for its own commit, although it may be another's.
  if (baseSequence !== undefined && env.replica.stampOf(storeNameOf(database)).sequence <= baseSequence + 1)
    client?.close('a commit that failed');
  return -1;
}

/** The controls that attach, describe and commit to databases. */
export function databaseControls(env: DatabaseControlsEnvironment): Record<number, ControlHandler> {
  const { databases, checkouts, router, settings } = env;
  const named = (data: Buffer): Database => databases.get(data.readUInt32LE());
  const checkExists: ControlHandler = ({ data }) => {
    named(data);
  };
  const volatile = (data: Buffer): VolatileDatabase => {
    const database = named(data);
    if (!isVolatile(database)) throw new Refusal(`${database.name} is not volatile`);
    return database;
  };
  return {
    [Control.attach]: ({ data }) => attach(env, data, 'volatile'),
    [Control.attachPersistent]: ({ data }) => attach(env, data, 'persistent'),
    [Control.attachReplicated]: ({ data }) => attach(env, data, 'replicated'),
    [Control.adoptDatabase]: async ({ data }) => {
      await addDatabase(env, readCString(data, 4), KINDS[data.readUInt32LE()] ?? 'volatile');
    },
    async [Control.detach]({ data }) {
      if (settings.tunables.AllowClientDBAttach !== 0) throw new Refusal('AllowClientDBAttach must be 0');
      const request = { opcode: Control.dropDatabase, service: 0n, flags: 0, data: u32s(volatile(data).id) };
      await Promise.all(
        router.members.map((node) => router.control(node, request, settings.tunables.ControlTimeout * 1000)),
      );
    },
    async [Control.dropDatabase]({ data }) {
      const database = volatile(data);
      databases.detach(database);
      await env.bulk.wipeOwned(database);
    },
    [Control.getDbMap]: () => u32s(databases.all.length, ...databases.all.flatMap(({ id, marks }) => [id, marks])),
    [Control.getDbName]: ({ data }) => cString(named(data).name),
    [Control.getDbPath]: ({ data }) => cString(named(data).path),
    [Control.getOpenFlags]: ({ data }) => u32s(named(data).flags),
    [Control.enableSeqnum]({ data }) {
      const database = named(data);
      if (isVolatile(database)) database.tdb.enableSeqnum();
      database.flags |= TdbFlag.seqnum;
    },
    [Control.setDbReadOnly]: ({ data }) => {
      volatile(data).marks |= DatabaseFlag.readOnly;
    },
    [Control.setDbSticky]: ({ data }) => {
      volatile(data).marks |= DatabaseFlag.sticky;
    },
    // A node does not start with a damaged file, so every database is healthy.
    [Control.getDbHealth]: checkExists,
    [Control.setDbHealthy]: checkExists,
    [Control.getDbSeqnum]: ({ data }) => u64(BigInt(env.replica.stampOf(storeNameOf(named(data))).sequence)),
    [Control.getDbStatistics]: ({ data }) => encodeDatabaseStatistics(named(data).lockWaits),
    [Control.scheduleForDeletion]: ({ data }) => {
      checkouts.noteEmptied(volatile(data), bytesAt(data, 36, data.readUInt32LE(32)));
    },
    [Control.commit]: ({ data }, client) => commit(env, data, client),
    [Control.pushRecord]({ data, flags }) {
      const key = bytesAt(data, 36, data.readUInt32LE(32));
      const value = bytesAt(data, 40 + key.length, data.readUInt32LE(36 + key.length));
      if (data.readUInt32LE() !== env.shard.context.routes.generation) return (flags & NO_REPLY) === 0 ? -1 : undefined;
      env.bulk.keepCopy(volatile(data.subarray(4)), key, Buffer.concat([bytesAt(data, 8, RECORD_HEADER_BYTES), value]));
      return undefined;
    },
  };
}
