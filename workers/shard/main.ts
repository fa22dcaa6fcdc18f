import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { toPlainError } from '../../api/errors.js';
import type { Gateway, GatewayOptions } from '../../net/gateway/gateway.js';
import { Doorbell } from '../threads/doorbell.js';
import type { FromShard, ShardData, ToShard } from './protocol.js';
import { waitedKeys } from '../observation/waiters.js';
import { LmdbStore } from '../persistent/lmdb-store.js';
import type { SambaDaemon } from '../samba/daemon.js';
import type { OwnShard, ThreadSession } from '../session/thread-session.js';
import { askForShortSlices } from '../threads/short-slices.js';
import { DirectAccess } from './direct-access.js';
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
const samba =
  settings.samba && (await (await import('../samba/start.js')).prepareSamba(settings, settings.samba).catch(refuse));
const dataDir = identity.shardIndex === 0 ? settings.dataDir : undefined;
const store = samba?.store ?? (dataDir === undefined ? undefined : await LmdbStore.open(dataDir).catch(refuse));
askForShortSlices();
let daemon: SambaDaemon | undefined;
const shard = new ShardThread(data, { settings: { ...settings, functions }, store }, tell);
tell({ kind: 'functions', digest });
let gateway: Promise<Gateway | undefined> = Promise.resolve(undefined);

async function openSession(port: MessagePort, shortcuts?: Pick<OwnShard, 'direct' | 'host'>): Promise<ThreadSession> {
  const { ThreadSession } = await import('../session/thread-session.js');
  return ThreadSession.open(port, {
    index: identity.shardIndex,
    bell: { ring: () => shard.turnSoon() },
    expectMore: (isLone) => shard.poller.extend(isLone),
    ...shortcuts,
  });
}

async function openSamba(port: MessagePort): Promise<void> {
  daemon = await samba?.serve(shard, await openSession(port), (to, note) =>
    tell({ kind: 'note', to, data: new Uint8Array(note) }),
  );
  tell({ kind: 'gatewayOpened', number: 0 });
}

/** The gateway is a session like an application's, and so can serve the keys of every shard. */
async function openGateway(options: GatewayOptions, port: MessagePort): Promise<Gateway> {
  const opening = openSession(port, {
    direct: new DirectAccess(shard.core.records, () => shard.turnSoon()),
    host: (id, pump) => shard.host(id, pump),
  });
  const [{ startGateway }, session] = await Promise.all([import('../../net/gateway/gateway.js'), opening]);
  const server = await startGateway(options, session, (message) => tell({ kind: 'log', level: 'warn', message }));
  if (identity.shardIndex === 0) tell({ kind: 'log', level: 'info', message: `the gateway uses ${server.transport}` });
  tell({ kind: 'gatewayOpened', number: 0 });
  return { ...server, close: () => server.close().then(() => session.close()) };
}

function closeGateway(): Promise<unknown> {
  gateway = gateway.then((open) => open?.close()).then(() => undefined);
  return gateway;
}

function handle(message: ToShard): void {
  switch (message.kind) {
    case 'openSession':
      return shard.openSession(message.id, message.channel, new Doorbell(message.bell));
    case 'closeSession':
      shard.closeSession(message.id);
      return tell({ kind: 'sessionClosed', number: message.id });
    case 'install':
      shard.install(message.roster, message.directions);
      return tell({ kind: 'installed', number: message.roster.generation });
    case 'discard':
      shard.discard();
      return daemon?.discard();
    case 'openSamba':
      void openSamba(message.port).catch(refuse);
      return;
    case 'note':
      return daemon?.onNote(message.from, message.data);
    case 'addressChange':
      return daemon?.onAddressChange(message.change);
    case 'connection':
      return shard.links.adopt(message.descriptor, message.preamble);
    case 'openGateway':
      gateway = openGateway(message.options, message.port).catch((error) => {
        tell({ kind: 'failed', error: toPlainError(error) });
        return undefined;
      });
      return;
    case 'map':
      void gateway.then((open) => open?.setMap(message.map));
      return;
    case 'drain':
      void gateway.then((open) =>
        open?.setDrain(message.order, () => tell({ kind: 'drained', number: message.number })),
      );
      return;
    case 'closeGateway':
      void closeGateway().then(() => tell({ kind: 'gatewayClosed', number: 0 }));
      return;
    case 'credentials':
      data.links.peerKeys = message.credentials.peerKeys;
      void gateway.then((open) => open?.reload(message.credentials));
      return;
    case 'listWaiters':
      return message.port.postMessage(waitedKeys(shard.core.records.context));
    case 'stop':
      shard.stop();
      daemon?.close();
      void Promise.all([closeGateway(), store?.close()]).then(() => process.exit(0));
      return;
  }
}

coordinator.on('message', (message: ToShard) => {
  handle(message);
  shard.turn();
});
