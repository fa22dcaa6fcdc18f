import { packFields } from '../../api/operations.js';
import type { Replica } from '../../engine/persistent/replica.js';
import type { RawRecord } from '../../net/samba/payloads.js';
import { RECORD_HEADER_BYTES, SEQUENCE_KEY } from '../../net/samba/protocol.js';
import type { Log } from '../coordinator/log.js';
import { type Database, Refusal } from './databases.js';
import type { Readiness } from './readiness.js';
import type { Statistics } from './statistics.js';
import { storeNameOf } from './tdb-store.js';

/** A client sends a failed commit again at once, and without limit. */
const FAILED_COMMIT_PAUSE_MS = 200;

export interface CommitEnvironment {
  readonly replica: Pick<Replica, 'commit' | 'stampOf'>;
  readonly readiness: Readiness;
  readonly statistics: Statistics;
  readonly log: Log;
  turnSoon(): void;
}

/** Resolves with whether the commit is on every active node. If not, the local file has the outcome, unless this node is out. */
export function commitChanges(
  env: CommitEnvironment,
  database: Database,
  changes: Uint8Array,
  baseSequence?: number,
): Promise<boolean> {
  const { replica } = env;
  const { commits } = env.statistics;
  const name = storeNameOf(database);
  const startedAtMs = performance.now();
  return new Promise((resolve) => {
    replica.commit(name, baseSequence ?? replica.stampOf(name).sequence, changes, (error) => {
      if (error === undefined) {
        commits.record(performance.now() - startedAtMs);
        resolve(true);
        return;
      }
      env.log.warn(`a commit to ${database.name} failed: ${error.message}`);
      void env.readiness.untilReady().then(() => setTimeout(resolve, FAILED_COMMIT_PAUSE_MS, false));
    });
    env.turnSoon();
  });
}

export function changesOf(records: RawRecord[]): Uint8Array {
  if (records.some(([, stored]) => stored.length < RECORD_HEADER_BYTES)) throw new Refusal('a record lacks its header');
  return packFields(records.filter(([key]) => !key.equals(SEQUENCE_KEY)).flat());
}
