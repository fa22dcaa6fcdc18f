// A client in a process of its own. It holds one replicated lock, and tries to store when told to.
import { connect } from '../../dist/index.js';

const { address, key, leaseMs } = JSON.parse(process.argv[2]);
const db = await (await connect(address)).attach('holds', { replicated: true });
const record = await db.fetchLocked(key, { leaseMs });
await record.store('from the child');
process.on('disconnect', () => process.exit(1));
process.on('message', () =>
  record.store('late').then(
    () => process.send('stored'),
    (error) => process.send(error.code),
  ),
);
process.send('ready');
