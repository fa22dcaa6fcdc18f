// A tiny file server that keeps Windows share modes. Run one on each node, and they keep them across the cluster.
//   POST /open?name=report.txt&mode=read|write   answers with a handle, or with 409 on a sharing violation
//   POST /close?handle=1
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { mkdtemp, rm, stat, writeFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { startNode } from 'mainz';
import { Access, FileLockError, openFileLocks, Share } from 'mainz/files';

// Readers put up with other readers, and a writer with nobody.
const MODES = {
  read: { access: Access.readData, share: Share.read },
  write: { access: Access.readData | Access.writeData, share: Share.none },
};

async function startServer(connection, folder) {
  const files = await openFileLocks(connection);
  const handles = new Map();
  let lastHandle = 0;
  const answer = async ({ pathname, searchParams: query }) => {
    if (pathname === '/close') {
      await handles.get(query.get('handle'))?.close();
      handles.delete(query.get('handle'));
      return 'closed';
    }
    const id = await stat(join(folder, basename(query.get('name'))), { bigint: true });
    const file = await files.open(id, MODES[query.get('mode')]);
    handles.set(String(++lastHandle), file);
    return String(lastHandle);
  };
  const server = createServer((request, response) => {
    answer(new URL(request.url, 'http://localhost')).then(
      (text) => response.end(text),
      (error) => response.writeHead(error instanceof FileLockError ? 409 : 400).end(error.message),
    );
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return server;
}

const folder = await mkdtemp(join(tmpdir(), 'share-'));
await writeFile(join(folder, 'report.txt'), '');
const node = await startNode();
const [first, second] = [await startServer(node, folder), await startServer(node, folder)];
const post = (server, path) => fetch(`http://127.0.0.1:${server.address().port}${path}`, { method: 'POST' });

const handle = await (await post(first, '/open?name=report.txt&mode=read')).text();
assert.equal((await post(second, '/open?name=report.txt&mode=write')).status, 409);
await post(first, `/close?handle=${handle}`);
assert.equal((await post(second, '/open?name=report.txt&mode=write')).status, 200);
console.log('the writer got in once the reader had closed the file');

for (const server of [first, second]) server.close().closeAllConnections();
await node.close();
await rm(folder, { recursive: true });
