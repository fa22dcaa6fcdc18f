import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { closeSync, openSync, readFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { test } from 'node:test';
import { node, text } from '../support/cluster.js';
import { temporaryDirectory } from '../support/environment.js';
import { waitFor } from '../support/wait.js';

const POOL_THREADS = Number(process.env.UV_THREADPOOL_SIZE ?? 4);

test("an application that occupies libuv's pool does not hold up a new generation", async (t) => {
  const dataDir = temporaryDirectory();
  const started = await node(t, { dataDir, shards: 1 });
  const db = await started.attach('jobs');
  await db.store('k', 'v');
  const before = (await started.status()).generation;
  const fifo = join(temporaryDirectory(), 'fifo');
  execFileSync('mkfifo', [fifo]);
  // Each waits for a writer.
  const jobs = Array.from({ length: POOL_THREADS }, () => open(fifo, 'r'));
  try {
    started.administer({ action: 'recover' }).catch(() => {});
    const { generation } = await waitFor('the generation', async () => {
      const status = await started.status();
      return status.generation > before && status;
    });
    assert.equal(JSON.parse(readFileSync(join(dataDir, 'node.json'), 'utf8')).memory.accepted.generation, generation);
    assert.equal(text(await db.fetch('k')), 'v');
  } finally {
    const writer = openSync(fifo, 'r+');
    for (const file of await Promise.all(jobs)) await file.close();
    closeSync(writer);
  }
});
