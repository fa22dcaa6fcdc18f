import type { MessagePort } from 'node:worker_threads';
import type { PlainError } from '../../api/errors.js';
import type { ListenError } from '../../net/address.js';
import type { Credentials } from '../node/credentials.js';
import type { NodeSettings } from '../node/node-options.js';

export interface CoordinatorData {
  settings: NodeSettings;
  /** For the session of the thread that started the node. */
  sessionPort: MessagePort;
}

export type ToCoordinatorThread =
  | { kind: 'leave' }
  | { kind: 'credentials'; credentials: Credentials }
  | { kind: 'log'; level: 'info' | 'warn'; message: string };

/** From a leave or a failure on, the coordinator shows at this interval that its thread still runs. */
export const KEEP_ALIVE_MS = 250;

export type FromCoordinator =
  | { kind: 'serving'; gatewayAddress: string | undefined }
  | { kind: 'keepAlive' }
  /** The node has left or has failed, and now stops its threads. */
  | { kind: 'ending'; error: PlainError | undefined; option: ListenError['option'] | undefined }
  /** All that can be closed is closed. If the shards have stopped, the thread exits, unless a lookup or a sync hangs. */
  | { kind: 'ended'; hasStopped: boolean };
