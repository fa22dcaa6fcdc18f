// Programs and scripts that were written against a release keep working, and today's work with its nodes.
import assert from 'node:assert/strict';
import { before, describe, test } from 'node:test';
import { clientOf, clusterOf, makeEveryCall, runEveryCommand } from './calls.js';
import { build, needsHistory, RELEASES, today } from './releases.js';

/** Long enough that a node can be frozen during a call, and not be excluded. */
const LONG_LEASE = ['--lease-ms', '3000'];

/** Programs of the first release go by the message, and later ones by the property. */
function unknownOutcome({ library }) {
  const hasProperty = 'outcomeUnknown' in new library.MainzError('BUSY', '');
  return { name: 'MainzError', message: /^the outcome is unknown/, ...(hasProperty && { outcomeUnknown: true }) };
}

async function expectUnknownOutcomes(t, caller, [gateway, owner]) {
  const database = await (await clientOf(t, caller, gateway)).attach('doubts');
  await (await owner.attach('doubts')).store('n', '0');
  const held = await database.fetchLocked('held', { leaseMs: 30_000 });
  await assert.rejects(database.call('held', 'add', '1', { timeoutMs: 0 }), (error) => {
    return error.code === 'BUSY' && error.outcomeUnknown !== true;
  });

  await owner.freeze();
  const waits = [{ timeoutMs: 200 }, { signal: AbortSignal.timeout(200) }];
  const calls = waits.map((wait) => assert.rejects(database.call('n', 'add', '1', wait), unknownOutcome(caller)));
  await Promise.all(calls).finally(() => owner.signal('SIGCONT'));

  await gateway.freeze();
  const storing = assert.rejects(held.storeUnlock('perhaps'), unknownOutcome(caller));
  // The client writes to its socket at the end of the turn.
  await new Promise(setImmediate);
  await gateway.kill();
  await storing;
}

async function expectEverythingWorks(t, caller, server) {
  const nodes = await clusterOf(t, server, LONG_LEASE);
  await makeEveryCall(t, caller, nodes.slice(0, 2));
  await t.test('commands', () => runEveryCommand(caller, nodes[0]));
  await t.test('unknown outcomes', (t) => expectUnknownOutcomes(t, caller, nodes));
}

for (const entry of RELEASES) {
  describe(entry.name, { skip: needsHistory(entry) }, () => {
    let release;
    before(async () => {
      release = await build(entry);
    });

    test('everything that it exported is still there', () => {
      for (const part of ['library', 'files']) {
        const missing = Object.keys(release[part]).filter((name) => !(name in today[part]));
        assert.deepEqual(missing, []);
      }
    });

    test("its client and its command work with today's nodes", (t) => expectEverythingWorks(t, release, today));

    test("today's client and command work with its nodes", (t) => expectEverythingWorks(t, today, release));

    test("today's routed client works with its nodes", async (t) => {
      const nodes = await clusterOf(t, release, LONG_LEASE);
      await makeEveryCall(t, today, nodes.slice(0, 2), { route: true });
    });

    test('its client learns that the outcome of a commit is unknown, on a node that is cut off', async (t) => {
      const [gateway, ...others] = await clusterOf(t, today);
      const database = await (await clientOf(t, release, gateway)).attach('doubts', { persistent: true });
      const committing = database.transaction(async (transaction) => {
        transaction.store('key', `after ${await transaction.fetch('key')}`);
        await Promise.all(others.map((node) => node.freeze()));
      });
      await assert.rejects(committing, unknownOutcome(release));
    });
  });
}
