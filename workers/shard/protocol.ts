import type { MessagePort } from 'node:worker_threads';
import type { PlainError } from '../../api/errors.js';
import type { StorageStatus } from '../../api/storage-types.js';
import type { CopiesReport } from '../../engine/persistent/report.js';
import type { ShardIdentity } from '../../engine/records/record-shard.js';
import type { Roster } from '../../engine/records/routes.js';
import type { TableMemory } from '../../engine/store/layout.js';
import type { DrainOrder } from '../../net/gateway/drain.js';
import type { GatewayOptions } from '../../net/gateway/gateway.js';
import type { Directions, LinkSettings } from '../../net/peers/shard-links.js';
import type { GatewayMap } from '../../net/protocol/gateway-map.js';
import type { AddressChange } from '../addresses/host-services.js';
import type { Credentials } from '../node/credentials.js';
import type { NodeSettings } from '../node/node-options.js';
import type { ChannelMemory } from '../threads/session-frames.js';

// The coordinator and a shard exchange a few messages for each generation, so they use the worker's port.

/** Indexes into a shard's figures, a shared Float64Array that the coordinator reads without asking. */
export const Figure = {
  entries: 0,
  memoryUsedBytes: 1,
  migrationsIn: 2,
  migrationsOut: 3,
  delegations: 4,
  revocations: 5,
  framesSent: 6,
  /** It rises at least twice a second, unless the thread is stuck. */
  turns: 7,
  /** When the disk was given the write that it has not finished, or 0. */
  diskBusySinceMs: 8,
  /** 1 once some node has had a replicated record. Until then the rest stay 0. */
  replicates: 9,
  replicatedRecords: 10,
  recordsWithoutBackup: 11,
  recordsAwaitingBackup: 12,
  backupsToSend: 13,
} as const;

export interface ShardData {
  identity: ShardIdentity;
  table: TableMemory;
  lease: SharedArrayBuffer;
  bell: SharedArrayBuffer;
  figures: SharedArrayBuffer;
  links: LinkSettings;
  settings: NodeSettings;
}

export type ToShard =
  | { kind: 'openSession'; id: number; channel: ChannelMemory; bell: SharedArrayBuffer }
  | { kind: 'closeSession'; id: number }
  | { kind: 'install'; roster: Roster; directions: Directions }
  | { kind: 'discard' }
  | { kind: 'connection'; descriptor: number; preamble: Uint8Array }
  | { kind: 'openGateway'; options: GatewayOptions; port: MessagePort }
  | { kind: 'map'; map: Omit<GatewayMap, 'shard'> }
  /** Answered with `drained`. Without an order, the gateway serves again. */
  | { kind: 'drain'; number: number; order: DrainOrder | undefined }
  | { kind: 'closeGateway' }
  | { kind: 'credentials'; credentials: Credentials }
  /** Answered with `gatewayOpened`. */
  | { kind: 'openSamba'; port: MessagePort }
  | { kind: 'note'; from: number; data: Uint8Array }
  | { kind: 'addressChange'; change: AddressChange }
  | { kind: 'listWaiters'; port: MessagePort }
  | { kind: 'stop' };

/** The coordinator acts on one of these once every shard has sent it. */
export interface Milestone {
  kind:
    | 'installed'
    | 'recovered'
    | 'backedUp'
    | 'handedOver'
    | 'sessionClosed'
    | 'gatewayOpened'
    | 'drained'
    | 'gatewayClosed';
  /** A generation, a session's id or a drain's number. */
  number: number;
}

export type FromShard =
  | Milestone
  | { kind: 'complaint'; generation: number; reason: string; about: number | undefined }
  | { kind: 'note'; to: number; data: Uint8Array }
  | { kind: 'backupsOverrun'; generation: number }
  | { kind: 'copiesInDoubt'; generation: number }
  | { kind: 'copies'; report: CopiesReport }
  | { kind: 'storage'; status: StorageStatus }
  | { kind: 'log'; level: 'info' | 'warn'; message: string }
  | { kind: 'functions'; digest: string }
  /** The node hands its records over, and then stops with this error. */
  | { kind: 'diskFailed'; error: PlainError }
  | { kind: 'failed'; error: PlainError };
