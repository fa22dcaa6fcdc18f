// Three candidates take turns to lead. Start a node with `npm start`, then: node examples/leader.js
import { setTimeout as sleep } from 'node:timers/promises';
import { connect, MainzError } from 'mainz';

// In a cluster, list every gateway. The leader then stays in office when a node crashes.
const GATEWAYS = ['ws://127.0.0.1:4380'];

async function lead(name, record) {
  // Others can fetch or watch the key to learn who led last.
  await record.store(name);
  console.log(`${name} leads under fence ${record.fence}`);
  // A real leader works until the signal aborts. This one resigns after a moment.
  await sleep(200, undefined, { signal: record.signal });
}

async function campaign(name) {
  const client = await connect(GATEWAYS);
  try {
    const leaders = await client.attach('leaders', { replicated: true });
    await leaders.withLock('scheduler', (record) => lead(name, record));
  } catch (error) {
    // An aborted `sleep` gives the signal's reason as its cause.
    const reason = error instanceof MainzError ? error : error.cause;
    if (reason?.code !== 'LOCK_LOST') throw error;
    console.log(`${name} has lost the lead`);
  } finally {
    await client.close();
  }
}

await Promise.all(['host-a', 'host-b', 'host-c'].map(campaign));
