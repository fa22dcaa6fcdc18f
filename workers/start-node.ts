import { MessageChannel, type Worker } from 'node:worker_threads';
import type { MainzNode, NodeOptions } from '../api/embedded-types.js';
import { fromPlainError, MainzError, messageOf } from '../api/errors.js';
import { closeGatewaysOnExit } from '../net/gateway/exit-guard.js';
import type { CoordinatorData, FromCoordinator, ToCoordinatorThread } from './coordinator/protocol.js';
import { ThreadConnection } from './embedded-connection.js';
import { checkNodeOptions, type NodeSettings } from './node-options.js';
import { ThreadSession } from './session/thread-session.js';
import { spawnThread } from './spawn.js';

class EmbeddedNode extends ThreadConnection implements MainzNode {
  readonly #coordinator: Worker;

  constructor(
    thread: ThreadSession,
    coordinator: Worker,
    readonly gatewayAddress: string | undefined,
    readonly closed: Promise<MainzError | undefined>,
  ) {
    super(thread);
    this.#coordinator = coordinator;
  }

  override async close(): Promise<void> {
    await super.close();
    this.#coordinator.postMessage({ kind: 'leave' } satisfies ToCoordinatorThread);
    await this.closed;
  }
}

/** Starts a node in this process, and resolves once it is serving. */
export async function startNode(options: NodeOptions = {}): Promise<MainzNode> {
  return launchNode(checkNodeOptions(options), options.signal);
}

export async function launchNode(settings: NodeSettings, signal: AbortSignal | undefined): Promise<MainzNode> {
  signal?.throwIfAborted();
  if (settings.serve !== undefined) closeGatewaysOnExit();
  const { port1, port2 } = new MessageChannel();
  const data: CoordinatorData = { settings, sessionPort: port2 };
  // Even a daemon's coordinator has its own thread: nothing that the main thread does can then cost the node its lease.
  const coordinator = spawnThread('mainz coordinator', new URL('./coordinator/main.js', import.meta.url), data, [
    port2,
  ]);
  let failure: MainzError | undefined;
  const closed = new Promise<MainzError | undefined>((resolve) => coordinator.once('exit', () => resolve(failure)));
  coordinator.on('error', (cause) => {
    failure ??= new MainzError('UNAVAILABLE', `the coordinator thread failed: ${messageOf(cause)}`, { cause });
  });
  const serving = new Promise<{ gatewayAddress: string | undefined }>((resolve) => {
    coordinator.on('message', (message: FromCoordinator) => {
      if (message.kind === 'serving') resolve(message);
      else failure ??= fromPlainError(message.error);
    });
  });
  const abort = (): void => coordinator.postMessage({ kind: 'leave' } satisfies ToCoordinatorThread);
  signal?.addEventListener('abort', abort);
  const started = await Promise.race([serving, closed.then(() => undefined)]);
  const thread = started && (await ThreadSession.open(port1).catch(() => undefined));
  signal?.removeEventListener('abort', abort);
  if (started !== undefined && thread !== undefined && !signal?.aborted) {
    return new EmbeddedNode(thread, coordinator, started.gatewayAddress, closed);
  }
  port1.close();
  await closed;
  throw failure ?? signal?.reason ?? new MainzError('UNAVAILABLE', 'the node stopped as it started');
}
