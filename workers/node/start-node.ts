import { MessageChannel } from 'node:worker_threads';
import type { MainzNode, NodeOptions } from '../../api/embedded-types.js';
import { MainzError } from '../../api/errors.js';
import { closeGatewaysOnExit } from '../../net/gateway/exit-guard.js';
import { CoordinatorThread } from './coordinator-thread.js';
import { ThreadConnection } from '../session/embedded-connection.js';
import { checkNodeOptions, type NodeSettings } from './node-options.js';
import { ThreadSession } from '../session/thread-session.js';

/** For how long this thread's calls may finish before the node starts to leave. A stuck shard never answers them. */
const SESSION_CLOSE_MS_MAX = 500;

class EmbeddedNode extends ThreadConnection implements MainzNode {
  readonly closed: Promise<MainzError | undefined>;
  readonly #coordinator: CoordinatorThread;

  constructor(
    thread: ThreadSession,
    coordinator: CoordinatorThread,
    readonly gatewayAddress: string | undefined,
  ) {
    super(thread);
    this.#coordinator = coordinator;
    this.closed = coordinator.closed;
  }

  override async close(): Promise<void> {
    const timer = setTimeout(() => this.#coordinator.leave(), SESSION_CLOSE_MS_MAX);
    try {
      await Promise.race([super.close(), this.closed]);
    } finally {
      clearTimeout(timer);
      this.#coordinator.leave();
    }
    await this.closed;
  }
}

/** Starts a node in this process, and resolves once it is serving. */
export async function startNode(options: NodeOptions = {}): Promise<MainzNode> {
  return launchNode(checkNodeOptions(options), options.signal);
}

export async function launchNode(
  settings: NodeSettings,
  signal: AbortSignal | undefined,
  onSpawn?: (coordinator: CoordinatorThread, settings: NodeSettings) => void,
): Promise<MainzNode> {
  signal?.throwIfAborted();
  if (settings.serve !== undefined) closeGatewaysOnExit();
  const { port1, port2 } = new MessageChannel();
  // Even a daemon's coordinator has its own thread: nothing that the main thread does can then cost the node its lease.
  const coordinator = new CoordinatorThread({ settings, sessionPort: port2 });
  onSpawn?.(coordinator, settings);
  // Ends this thread's calls, if a coordinator that hangs has not.
  const ended = coordinator.closed.then(() => {
    setImmediate(() => port1.close());
    return undefined;
  });
  const abort = (): void => coordinator.leave();
  signal?.addEventListener('abort', abort);
  const started = await Promise.race([coordinator.serving, ended]);
  const thread = started && (await ThreadSession.open(port1).catch(() => undefined));
  signal?.removeEventListener('abort', abort);
  if (started !== undefined && thread !== undefined && !signal?.aborted) {
    return new EmbeddedNode(thread, coordinator, started.gatewayAddress);
  }
  port1.close();
  const failure = await coordinator.closed;
  throw failure ?? signal?.reason ?? new MainzError('UNAVAILABLE', 'the node stopped as it started');
}
