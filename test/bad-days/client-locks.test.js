import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { client, relay, SERVE } from '../gateway/support.js';
import { cluster } from '../support/cluster.js';

async function lockedThroughRelay(t, leaseMs) {
  const { nodes, dbs } = await cluster(t, Array(3).fill({ ...SERVE, leaseMs }));
  const way = await relay(t, nodes[2].gatewayAddress);
  const { db } = await client(t, way.address);
  const held = await db.fetchLocked('k', { leaseMs: 60_000 });
  await held.store('kept');
  const { signal } = held;
  const next = dbs[0].fetchLocked('k').then((record) => ({ record, wasToldFirst: signal.aborted }));
  return { nodes, way, next };
}

const HANDOVERS = {
  'is stopped': (nodes) => nodes[0].administer({ action: 'stop', node: 2 }),
  'is banned': (nodes) => nodes[0].administer({ action: 'ban', node: 2, durationMs: 60_000 }),
  closes: (nodes) => nodes[2].close(),
};

describe("a client's lock in a handover", { concurrency: true }, () => {
  for (const [fate, befall] of Object.entries(HANDOVERS)) {
    test(`a client that is cut off gives it up before the next holder gets it, when its node ${fate}`, async (t) => {
      const { nodes, way, next } = await lockedThroughRelay(t, 3000);
      Object.assign(way, { losesAnswers: true, hidesEnd: true });
      await befall(nodes);
      const { record, wasToldFirst } = await next;
      assert.equal(wasToldFirst, true);
      assert.equal(Buffer.from(record.value).toString(), 'kept');
    });
  }

  test('a client that confirms the loss does not hold the handover up', async (t) => {
    const { nodes, next } = await lockedThroughRelay(t, 6000);
    const startedAtMs = performance.now();
    await HANDOVERS['is stopped'](nodes);
    assert.equal((await next).wasToldFirst, true);
    assert.ok(performance.now() - startedAtMs < 4000);
  });
});
