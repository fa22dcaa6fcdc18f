import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { decodePreamble } from '../../dist/net/peers/preamble.js';
import { dial, tappedPair } from '../cluster/tap.js';
import { settled, text } from '../support/cluster.js';
import { fuzz } from './fuzz.js';

const ADDRESS = '192.0.2.10';
const OFFER = {
  address: ADDRESS,
  prefixLength: 24,
  willing: 'yes',
  isHome: false,
  phase: 'held',
  interface: 'eth0',
  problem: null,
};
const REPORT = { generation: 1, keeps: false, offers: [OFFER], pins: [{ address: ADDRESS, to: 'run', serial: 1 }] };
/** The kinds that the simulated cluster of peers.test.js does not send. */
const MESSAGES = [
  { kind: 'addresses', report: REPORT, serial: 1, heard: { incarnation: 'run', serial: 0 }, wantsAnswer: true },
  { kind: 'connections', address: ADDRESS, connections: ['445 192.0.2.7 50000'] },
  { kind: 'note', data: 'AAAA' },
];

for (const secret of [undefined, 'open sesame']) {
  test(`changed traffic from a third party, ${secret ? 'with' : 'without'} a secret`, async (t) => {
    const sides = await tappedPair(t, { secret, leaseMs: 3000 });
    const [{ listen, relay }, nodes] = [sides[1], sides.map(({ node }) => node)];
    const dbs = await Promise.all(nodes.map((node) => node.attach('test')));
    const held = await dbs[0].fetchLocked('held');
    await dbs[1].store('k', 'v');
    const recordings = relay.links.filter(({ sent }) => sent.length > 2).map(({ sent }) => sent.slice(0, 8));

    // A node dials the address that it is told of, so this one has none.
    const asStranger = (chunks, mutator) => {
      const [hello, ...lines] = String(Buffer.concat(chunks))
        .split('\n')
        .slice(0, -1)
        .map((line) => JSON.parse(line));
      const messages = [...lines.filter(({ kind }) => kind === 'echo'), ...MESSAGES];
      const line = (value) => Buffer.from(`${JSON.stringify(value)}\n`);
      const stranger = { ...hello, name: 'stranger', address: '' };
      return [
        line({ ...(mutator.chance(0.2) ? mutator.json(stranger) : stranger), address: '' }),
        ...Array.from({ length: 4 }, () => line(mutator.json(mutator.pick(messages)))),
        mutator.bytes(line(mutator.pick(messages))),
      ];
    };

    await fuzz(t, { count: 150, fraction: 0.5 }, async (mutator) => {
      const [preamble, ...chunks] = mutator.pick(recordings);
      const socket = dial(listen);
      if (mutator.chance(0.3)) {
        const changed = mutator.bytes(preamble);
        socket.end(changed);
        // A link of a later generation is left unread until that generation comes.
        if (decodePreamble(changed)?.shard !== undefined) {
          socket.once('finish', () => socket.destroy());
          return;
        }
      } else {
        socket.write(preamble);
        await Promise.race([once(socket, 'data').catch(() => {}), socket.ended]);
        const isJson = secret === undefined && decodePreamble(preamble).shard === undefined;
        socket.end(isJson ? Buffer.concat(asStranger(chunks, mutator)) : mutator.bytes(Buffer.concat(chunks)));
      }
      await socket.ended;
      assert.equal(text(await dbs[0].fetch('k')), 'v');
    });

    await held.storeUnlock('still held');
    await settled(nodes);
    assert.equal(text(await dbs[1].fetch('held')), 'still held');
  });
}
