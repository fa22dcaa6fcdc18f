import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { text } from '../support/cluster.js';
import { waitFor } from '../support/wait.js';
import { SECRET } from './calls.js';
import { today } from './releases.js';

const COUNTERS = ['a', 'b', 'c', 'd'];
/** Leaves processor time for the nodes that start meanwhile. */
const PAUSE_MS = 10;

const parse = (bytes) => JSON.parse(text(bytes) ?? '{"sum":0,"fence":"0","counts":{}}');

/**
 * Adds to one counter, which also holds how often each worker has added. So the worker learns from its next turn what
 * became of an addition whose outcome was unknown, and the sums are exact.
 */
class Worker {
  acknowledged = 0;
  isInDoubt = false;

  constructor(name, database, key) {
    Object.assign(this, { name, database, key });
  }

  added(bytes, fence) {
    const counter = parse(bytes);
    const count = counter.counts[this.name] ?? 0;
    if (this.isInDoubt && count === this.acknowledged + 1) this.acknowledged++;
    this.isInDoubt = false;
    assert.equal(count, this.acknowledged, `the count of ${this.name}`);
    if (fence !== undefined) assert.ok(fence > BigInt(counter.fence), `the fence of ${this.key} rises`);
    const counts = { ...counter.counts, [this.name]: count + 1 };
    return JSON.stringify({ sum: counter.sum + 1, fence: `${fence ?? 0}`, counts });
  }

  async addOne() {
    const { database, key } = this;
    if ('transaction' in database) {
      await database.transaction(async (transaction) =>
        transaction.store(key, this.added(await transaction.fetch(key))),
      );
      return;
    }
    const record = await database.fetchLocked(key);
    await record.storeUnlock(this.added(record.value, record.fence));
  }

  /** Ends only after an addition that was acknowledged. */
  async run(isOver) {
    for (;;) {
      try {
        await this.addOne();
        this.acknowledged++;
        if (isOver()) return;
      } catch (error) {
        if (!['LOCK_LOST', 'UNAVAILABLE'].includes(error.code)) throw error;
        this.isInDoubt ||= error.message.startsWith('the outcome is unknown');
      }
      await sleep(PAUSE_MS);
    }
  }
}

/**
 * Counters under locks and in transactions, through one client for each node. The builds take turns as that client. One
 * more client is today's, and is routed.
 */
export async function startLoad(t, builds, nodes) {
  const gateways = nodes.map(({ gateway }) => gateway);
  const callers = gateways.map((_, i) => [builds[i % builds.length], [...gateways.slice(i), ...gateways.slice(0, i)]]);
  callers.push([today, gateways, { route: true }]);
  const workers = [];
  for (const [i, [{ library }, list, options]] of callers.entries()) {
    const client = await library.connect(list, { secret: SECRET, ...options });
    t.after(() => client.close());
    const [volatile, persistent] = [await client.attach('load'), await client.attach('load', { persistent: true })];
    for (const key of COUNTERS) workers.push(new Worker(`${key}${i}`, volatile, key));
    workers.push(new Worker(`ledger${i}`, persistent, 'ledger'));
  }
  let isOver = false;
  const running = Promise.all(workers.map((worker) => worker.run(() => isOver)));
  running.catch(() => {
    isOver = true;
  });
  return {
    /** Waits until every worker has got on, and throws if one has found a fault. */
    async advances() {
      const before = workers.map(({ acknowledged }) => acknowledged);
      await waitFor(
        'the load to go on',
        () => isOver || workers.every(({ acknowledged }, i) => acknowledged > before[i] + 2),
      );
      if (isOver) await running;
    },
    async stop() {
      isOver = true;
      await running;
    },
    async expectSums(node) {
      const [volatile, persistent] = [await node.attach('load'), await node.attach('load', { persistent: true })];
      for (const key of [...COUNTERS, 'ledger']) {
        const counts = workers
          .filter((worker) => worker.key === key)
          .map(({ name, acknowledged }) => [name, acknowledged]);
        const counter = parse(await (key === 'ledger' ? persistent : volatile).fetch(key));
        assert.deepEqual(counter.counts, Object.fromEntries(counts));
        assert.equal(
          counter.sum,
          counts.reduce((sum, [, count]) => sum + count, 0),
        );
      }
    },
  };
}
