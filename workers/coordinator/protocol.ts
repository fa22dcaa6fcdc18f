import type { MessagePort } from 'node:worker_threads';
import type { PlainError } from '../../api/errors.js';
import type { NodeSettings } from '../node-options.js';

export interface CoordinatorData {
  settings: NodeSettings;
  /** For the session of the thread that started the node. */
  sessionPort: MessagePort;
}

export interface ToCoordinatorThread {
  kind: 'leave';
}

export type FromCoordinator =
  { kind: 'serving'; gatewayAddress: string | undefined } | { kind: 'failed'; error: PlainError };
