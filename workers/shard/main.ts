import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { toPlainError } from '../../api/errors.js';
import type { GatewayOptions } from '../../net/gateway/gateway.js';
import { Doorbell } from '../doorbell.js';
import type { FromShard, ShardData, ToShard } from './protocol.js';
import { LmdbStore } from '../persistent/lmdb-store.js';
import { loadFunctions } from './load-functions.js';
import { ShardThread } from './shard-thread.js';

const coordinator = parentPort as MessagePort;
const data = workerData as ShardData;
const tell = (message: FromShard): void => coordinator.postMessage(message);
const { settings, identity } = data;

/** Tells the coordinator what is wrong with the user's module or files, and ends the thread. */
function refuse(error: unknown): Promise<never> {
  tell({ kind: 'failed', error: toPlainError(error) });
  process.exit(1);
}

const { functions, digest } = await loadFunctions(settings.functions).catch(refuse);
const store =
  identity.shardIndex === 0 && settings.dataDir !== undefined
    ? await LmdbStore.open(settings.dataDir).catch(refuse)
    : undefined;
const shard = new ShardThread(data, { settings: { ...settings, functions }, store }, tell);
tell({ kind: 'functions', digest });
let gateway: Promise<(() => Promise<void>) | undefined> = Promise.resolve(undefined);

/** The gateway is a session like an application's, and so can serve the keys of every shard. Resolves with its `close`. */
async function openGateway(options: GatewayOptions, port: MessagePort): Promise<() => Promise<void>> {
  const [{ startGateway }, { ThreadSession }] = await Promise.all([
    import('../../net/gateway/gateway.js'),
    import('../session/thread-session.js'),
  ]);
  const session = await ThreadSession.open(port, {
    index: data.identity.shardIndex,
    bell: { ring: () => shard.turnSoon() },
    expectMore: () => shard.poller.extend(),
  });
  const server = await startGateway(options, session);
  tell({ kind: 'gatewayOpened', number: 0 });
  return async () => {
    await server.close();
    await session.close();
  };
}

function closeGateway(): Promise<unknown> {
  return (gateway = gateway.then(async (close) => void (await close?.())));
}

function handle(message: ToShard): void {
  switch (message.kind) {
    case 'openSession':
      return shard.core.openSession(message.id, message.channel, new Doorbell(message.bell));
    case 'closeSession':
      shard.core.closeSession(message.id);
      return tell({ kind: 'sessionClosed', number: message.id });
    case 'install':
      shard.install(message.roster, message.directions);
      return tell({ kind: 'installed', number: message.roster.generation });
    case 'discard':
      return shard.discard();
    case 'connection':
      return shard.links.adopt(message.descriptor, message.preamble);
    case 'openGateway':
      gateway = openGateway(message.options, message.port).catch(
        (error) => void tell({ kind: 'failed', error: toPlainError(error) }),
      );
      return;
    case 'closeGateway':
      return void closeGateway().then(() => tell({ kind: 'gatewayClosed', number: 0 }));
    case 'stop':
      shard.stop();
      return void Promise.all([closeGateway(), store?.close()]).then(() => process.exit(0));
  }
}

coordinator.on('message', (message: ToShard) => {
  handle(message);
  shard.turn();
});
