// The process behind TdbClient.
import { constants } from 'node:fs';
import koffi from 'koffi';
import { RawClient, words } from './raw-client.js';

const HEADER_BYTES = 24;
const library = koffi.load('libtdb.so.1');
koffi.struct('TDB_DATA', { pointer: 'void *', size: 'size_t' });
const open = library.func('void *tdb_open(const char *, int, int, int, int)');
const seqnum = library.func('int tdb_get_seqnum(void *)');
const fetchRecord = library.func('TDB_DATA tdb_fetch(void *, TDB_DATA)');
const store = library.func('int tdb_store(void *, TDB_DATA, TDB_DATA, int)');
const [lock, tryLock, unlock] = ['chainlock', 'chainlock_nonblock', 'chainunlock'].map((name) =>
  library.func(`int tdb_${name}(void *, TDB_DATA)`),
);
const memcpy = koffi.load('libc.so.6').func('void memcpy(void *, const void *, size_t)');
const data = (content) => ({ pointer: Buffer.from(content), size: Buffer.byteLength(content) });

let daemon, id, tdb;

const jobs = {
  async open(socketPath, database) {
    daemon = new RawClient(socketPath);
    id = await daemon.attach(database);
    await daemon.control(26, words(id));
    const path = String((await daemon.control(4, words(id))).data.subarray(0, -1));
    tdb = open(path, 0, (await daemon.control(149, words(id))).data.readUInt32LE(), constants.O_RDWR, 0);
    if (!tdb) throw new Error(`${path} cannot be opened`);
  },

  /** Takes the name of one of Samba's processes, and listens on its pid as they do. */
  async actAs(name) {
    process.title = name;
    await daemon.control(23, undefined, { service: process.pid });
  },

  seqnum: () => seqnum(tdb),
  lock: (key) => lock(tdb, data(key)),
  isLockable: (key) => tryLock(tdb, data(key)) === 0 && unlock(tdb, data(key)) === 0,
  /** Asks the daemon. */
  fetch: async (key) => String(await daemon.fetch(id, Buffer.from(key))),

  /** What the file has, with its header. */
  read(key) {
    const { pointer, size } = fetchRecord(tdb, data(key));
    if (!pointer) return undefined;
    const stored = Buffer.alloc(Number(size));
    memcpy(stored, pointer, stored.length);
    return stored;
  },

  /** Returns the record's RSN. */
  async write(key, value, { rsnStep = 0 } = {}) {
    for (; ; await jobs.fetch(key)) {
      lock(tdb, data(key));
      const header = jobs.read(key)?.subarray(0, HEADER_BYTES);
      if (header) {
        header.writeBigUInt64LE(header.readBigUInt64LE() + BigInt(rsnStep));
        if (store(tdb, data(key), data(Buffer.concat([header, Buffer.from(value)])), 1) !== 0)
          throw new Error('the store failed');
      }
      unlock(tdb, data(key));
      if (header) return header.readBigUInt64LE();
    }
  },
};

process.on('disconnect', () => process.exit());
process.on('message', async ({ job, parameters }) => process.send({ result: await jobs[job](...parameters) }));
