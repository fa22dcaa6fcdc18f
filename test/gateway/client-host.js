// A client in a process of its own. It holds one lock, waits for another, and closes when told to.
import { connect } from '../../dist/index.js';

const { address, holds, waitsFor, leaseMs } = JSON.parse(process.argv[2]);
const client = await connect(address);
const db = await client.attach('test');
const record = await db.fetchLocked(holds, { leaseMs });
if (waitsFor !== undefined) db.fetchLocked(waitsFor).catch(() => undefined);
await db.fetch(holds);
process.on('disconnect', () => process.exit(1));
process.on('message', async () => {
  process.send(
    await record
      .storeUnlock('from the child')
      .catch((error) => error.code)
      .then((code) => code ?? 'stored'),
  );
  await client.close();
  process.channel.unref();
});
process.send('ready');
