import { connect } from '../../net/client/connect.js';
import { keysUpTo } from '../mainz/counters.js';
import { total } from '../statistics.js';
import type { OpenDriver } from './driver.js';
import { DOOMED_STEP, lossyNode } from './ledger.js';

const word = new Float64Array(1);
const wordBytes = new Uint8Array(word.buffer);

function counterIn(value: Uint8Array): number {
  for (let at = 0; at < wordBytes.length; at++) wordBytes[at] = value[at];
  return word[0];
}

export const open: OpenDriver = async (job) => {
  const { addresses, credentials, route, replicated, doomed, database, keys: keyCount, valueBytes } = job;
  const options = { ...credentials, route };
  const clients = await Promise.all(
    addresses.map((address, node) =>
      connect(node === doomed ? [address, addresses[(node + 1) % addresses.length]] : address, options),
    ),
  );
  const databases = await Promise.all(clients.map((client) => client.attach(database, { replicated })));
  const keys = keysUpTo(keyCount);
  const lossy = lossyNode(job);
  const ifGone = lossy === undefined ? NaN : 0;
  const counterOf = (value: Uint8Array | undefined): number => (value === undefined ? ifGone : counterIn(value));
  const valueOf = (counter: number): Uint8Array => {
    const value = new Uint8Array(valueBytes);
    word[0] = counter;
    value.set(wordBytes);
    return value;
  };

  return {
    create: (node, key) => databases[node].store(keys[key], valueOf(0)),
    async cycle(node, key) {
      const record = await databases[node].fetchLocked(keys[key]);
      await record.storeUnlock(valueOf(counterOf(record.value) + (node === lossy ? DOOMED_STEP : 1)));
    },
    read: (node, key) => databases[node].fetch(keys[key]).then(counterOf),
    remove: (node, key) => databases[node].delete(keys[key]),
    async messages() {
      const statuses = await Promise.all(clients.map((client) => client.status()));
      const sent = new Map(statuses.map(({ self, local }) => [self, local.framesSent]));
      const coversAll = statuses[0].nodes.every(({ id, active }) => !active || sent.has(id));
      return coversAll ? total([...sent.values()]) : null;
    },
    close: () => Promise.all(clients.map((client) => client.close())),
  };
};
