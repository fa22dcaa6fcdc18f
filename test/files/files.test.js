import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Access, openFileLocks, Share } from '../../dist/recipes/files/index.js';
import { code, node, settled } from '../support/cluster.js';
import { NodeProcess, processCluster } from '../support/node-process.js';
import { waitFor } from '../support/wait.js';
import { inBothWays } from '../support/ways.js';

const refusal = (reason) => ({ ...code('CONDITION_FAILED'), reason });
const SHARED = { access: Access.readData | Access.writeData, share: Share.all };
const ALONE = { ...SHARED, share: Share.none };
let lastInode = 0;
const newFile = () => ({ dev: 2n ** 63n, ino: ++lastInode });

test('every pair of access and share masks follows the rules of MS-FSA 2.1.5.1.2.2', async (t) => {
  const files = await openFileLocks(await node(t));
  const bits = [Access.readData, Access.writeData, Access.appendData, Access.execute, Access.delete];
  const masks = Array.from({ length: 32 }, (_, n) =>
    bits.reduce((mask, bit, i) => mask | ((n >> i) & 1 ? bit : 0), Access.readAttributes),
  );
  const modes = masks.flatMap((access) => [0, 1, 2, 3, 4, 5, 6, 7].map((share) => ({ access, share })));
  const isDenied = (wants, other) =>
    (wants.access & 0x21 && !(other.share & 1)) ||
    (wants.access & 0x6 && !(other.share & 2)) ||
    (wants.access & 0x10000 && !(other.share & 4));
  const conflict = (x, y) => Boolean(x.access & 0x10027 && y.access & 0x10027 && (isDenied(x, y) || isDenied(y, x)));
  await Promise.all(
    modes.map(async (first) => {
      const file = newFile();
      await files.open(file, first);
      for (const second of modes) {
        const opened = await files.open(file, second).catch((error) => assert.equal(error.reason, 'SHARING_VIOLATION'));
        assert.equal(opened === undefined, conflict(first, second), JSON.stringify([first, second]));
        await opened?.close();
      }
    }),
  );
});

test('oplocks and byte ranges between nodes', (t) =>
  inBothWays(
    t,
    async (t, { connections }) => {
      const [a, b, plain] = await Promise.all(
        connections.map((connection) => openFileLocks(connection, { breakTimeoutMs: 1500 })),
      );
      const logging = (breaks, options) => ({ ...SHARED, onBreak: (to) => breaks.push(to), ...options });

      await t.test(
        'an exclusive oplock breaks to level II before the next open, and that to none on a write',
        async () => {
          const [file, breaks] = [newFile(), []];
          const first = await a.open(file, logging(breaks, { oplock: 'exclusive' }));
          await b.open(file, { access: Access.readAttributes, share: Share.all });
          assert.deepEqual([first.oplock, breaks], ['exclusive', []]);
          const second = await b.open(file, { ...SHARED, oplock: 'batch' });
          assert.deepEqual([first.oplock, second.oplock, breaks], ['level2', 'level2', ['level2']]);
          await second.checkWrite(0, 1);
          await waitFor('both breaks', () => breaks[1] === 'none' && second.oplock === 'none');
        },
      );

      await t.test(
        'a sharing violation breaks a batch oplock, whose holder may close, but not an exclusive one',
        async () => {
          const [file, breaks] = [newFile(), []];
          const exclusive = await a.open(file, logging(breaks, { ...ALONE, oplock: 'exclusive' }));
          await assert.rejects(b.open(file, SHARED), refusal('SHARING_VIOLATION'));
          await assert.rejects(
            b.open(file, { access: Access.readAttributes, share: Share.all, overwrite: true }),
            refusal('SHARING_VIOLATION'),
          );
          await exclusive.close();
          await a.open(file, {
            ...ALONE,
            oplock: 'batch',
            onBreak: (to, cached) => {
              breaks.push(to);
              return cached.close();
            },
          });
          assert.equal((await b.open(file, { ...SHARED, oplock: 'batch', overwrite: true })).oplock, 'batch');
          assert.deepEqual(breaks, ['none']);
        },
      );

      await t.test('a holder that does not answer defers the open, and then loses its oplock', async () => {
        const file = newFile();
        const deaf = await a.open(file, { ...SHARED, oplock: 'batch', onBreak: () => new Promise(() => {}) });
        await assert.rejects(b.open(file, { ...SHARED, timeoutMs: 100 }), code('TIMEOUT'));
        await b.open(file, SHARED);
        assert.deepEqual(
          (await b.opens(file)).map(({ oplock }) => oplock),
          ['none', 'none'],
        );
        await waitFor('the notice', () => deaf.oplock === 'none');
      });

      await t.test('a node without share modes and oplocks neither checks nor breaks', async () => {
        const [file, breaks] = [newFile(), []];
        await a.open(file, logging(breaks, { ...ALONE, oplock: 'batch' }));
        assert.equal((await plain.open(file, { ...ALONE, oplock: 'batch' })).oplock, 'none');
        assert.deepEqual([breaks, (await a.opens(file))[0].oplock], [[], 'batch']);
      });

      await t.test('byte ranges', async () => {
        const file = newFile();
        const [x, y] = [await a.open(file, SHARED), await b.open(file, SHARED)];
        await x.lock(10, 10);
        await x.lock(10, 10, { exclusive: false });
        for (const refused of [
          () => x.lock(19, 1),
          () => y.lock(0, 11, { exclusive: false }),
          () => y.lock(15, 0),
          () => y.checkRead(10, 1),
          () => x.checkWrite(10, 1),
        ]) {
          await assert.rejects(refused, refusal('RANGE_CONFLICT'));
        }
        await Promise.all([y.lock(0, 10), y.lock(10, 0), y.lock(2n ** 64n - 1n, 1), x.checkRead(10, 10)]);
        await assert.rejects(y.lock(2n ** 64n - 1n, 2), code('INVALID'));
        await assert.rejects(x.unlock(10, 5), refusal('RANGE_NOT_LOCKED'));
        const sharing = y.lock(12, 2, { exclusive: false, wait: true });
        await x.unlock(10, 10);
        await sharing;
        await assert.rejects(y.lock(18, 1, { timeoutMs: 50 }), code('TIMEOUT'));
        await Promise.all([y.lock(18, 1, { wait: true }), x.close()]);
        await assert.rejects(x.lock(50, 1), code('CLOSED'));
      });

      await Promise.all([a, b, plain].map((files) => files.close()));
    },
    [{}, {}, { shareModes: false, oplocks: false }],
  ));

test("a dead client's or node's opens go, and a survivor's outlive their record", async (t) => {
  const nodes = await processCluster(
    t,
    [0, 1, 2].map(() => ({ serve: '127.0.0.1:0' })),
  );
  const open = (where, ino, share, gateway) =>
    where.run(
      async ({ node, mainz, kept }, job) => {
        const { openFileLocks } = await import('../../dist/recipes/files/index.js');
        kept.files ??= await openFileLocks(job.gateway ? await mainz.connect(job.gateway) : node);
        return kept.files.open({ dev: 1, ino: job.ino }, { access: 3, share: job.share }).then(
          () => 'opened',
          (error) => error.reason,
        );
      },
      { ino, share, gateway },
    );
  const [client, doomedClient] = [new NodeProcess(t), new NodeProcess(t)];
  const gateway = await nodes[0].started;
  assert.equal(await open(doomedClient, 1, 0, gateway), 'opened');
  assert.equal(await open(nodes[1], 1, 7), 'SHARING_VIOLATION');
  await doomedClient.kill();
  await waitFor("the client's open to go", async () => (await open(nodes[1], 1, 7)) === 'opened');

  // Node 2 creates the records of files 2 and 3, and so owns them.
  assert.deepEqual(
    [await open(nodes[2], 2, 7), await open(client, 2, 7, gateway), await open(nodes[2], 3, 0)],
    Array(3).fill('opened'),
  );
  assert.deepEqual([await open(nodes[0], 4, 7), await open(nodes[2], 4, 7)], ['opened', 'opened']);
  await nodes[2].kill();
  await settled(nodes.slice(0, 2));
  assert.deepEqual([await open(nodes[1], 2, 0), await open(nodes[1], 3, 0)], ['SHARING_VIOLATION', 'opened']);
  assert.equal(await nodes[1].run(async ({ kept }) => (await kept.files.opens({ dev: 1, ino: 4 })).length), 1);
});
