import { createLog } from '../coordinator/log.js';
import type { NodeSettings } from '../node/node-options.js';
import type { ThreadSession } from '../session/thread-session.js';
import type { ShardThread } from '../shard/shard-thread.js';
import { SambaDaemon } from './daemon.js';
import { Databases } from './databases.js';
import type { RouterEnvironment } from './router.js';
import type { SambaSettings } from './settings.js';
import { TdbStore } from './tdb-store.js';

export interface SambaShard {
  store: TdbStore;
  /** Opens the socket. */
  serve(thread: ShardThread, cluster: ThreadSession, sendNote: RouterEnvironment['sendNote']): Promise<SambaDaemon>;
}

/** Opens the persistent files, which the shard needs before anything else. */
export async function prepareSamba(node: NodeSettings, settings: SambaSettings): Promise<SambaShard> {
  const databases = new Databases(settings);
  const store = await TdbStore.open(databases, settings, node.dataDir as string);
  return {
    store,
    async serve(thread, cluster, sendNote) {
      const log = createLog(node.logLevel, node.listen as string);
      return SambaDaemon.start({ settings, databases, store, thread, cluster, log, sendNote });
    },
  };
}
