import type { MessagePort } from 'node:worker_threads';
import type { ClusterEvent } from '../../api/backend.js';
import type { PlainError } from '../../api/errors.js';
import type { DatabaseId } from '../../engine/store/key.js';
import type { SessionMemory } from '../threads/session-frames.js';

// Besides its rings, a session has a port to the coordinator, for all that is rare. The port closes when the thread ends.

export type CoordinatorMethod = 'status' | 'administer' | 'host' | 'observe';

export type ToCoordinator =
  | { kind: 'call'; id: number; method: CoordinatorMethod; argument: unknown }
  /** Names for what the session's meter shows. */
  | { kind: 'database'; id: DatabaseId; name: string }
  | { kind: 'caller'; name: string }
  /** The other end of this port is for one more session. */
  | { kind: 'adopt'; port: MessagePort };

export type ToSession =
  | { kind: 'welcome'; memory: SessionMemory; unavailable: string | undefined }
  | { kind: 'reply'; id: number; result?: unknown; error?: PlainError }
  | { kind: 'locksLost' }
  | { kind: 'unavailable'; reason: string | undefined }
  | { kind: 'event'; event: ClusterEvent }
  /** The node is about to leave, and needs this session's locks back. */
  | { kind: 'closing' }
  | { kind: 'stopped'; error: PlainError };
