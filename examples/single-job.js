// Runs a job unless another process is running it. Start a node with `npm start`, then: node examples/single-job.js
import { setTimeout as sleep } from 'node:timers/promises';
import { connect, MainzError } from 'mainz';

const client = await connect('ws://127.0.0.1:4380');
// In a cluster, list every gateway above. A replicated lock then outlives the loss of a node, and the job runs on.
const jobs = await client.attach('jobs', { replicated: true });

async function writeReport({ fence, signal }) {
  // Send the fence with each write to another system, which can then refuse an earlier holder.
  console.log(`writing the report under fence ${fence}`);
  // The signal ends the work if the lock is lost.
  await sleep(500, undefined, { signal });
}

try {
  await jobs.withLock('report', writeReport, { timeoutMs: 0 });
} catch (error) {
  if (!(error instanceof MainzError && error.code === 'BUSY')) throw error;
  console.log('another process is writing the report');
} finally {
  await client.close();
}
