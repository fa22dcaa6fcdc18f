import { mkdtemp, open, readdir, rm, symlink } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { MainzError, messageOf } from '../../api/errors.js';
import { type Entry, pages } from '../../api/transaction.js';
import { tryFlock } from '../../net/libc.js';
import { CopyFile } from '../../workers/persistent/copy-file.js';
import { BEHIND_MANIFEST, COPIES_FOLDER, fileNameOf, verify } from '../../workers/persistent/files.js';

/** The records of one database in a data directory, which is left as it is. No node can start on it meanwhile. */
export async function* readStoppedNode(
  dataDir: string,
  name: string,
  warn: (warning: string) => void,
): AsyncGenerator<Entry> {
  const directory = await open(dataDir, 'r').catch((error) => {
    throw new MainzError('INVALID', `--data-dir cannot be read: ${messageOf(error)}`);
  });
  let scratch: string | undefined;
  try {
    if (!tryFlock(directory.fd))
      throw new MainzError('INVALID', `${dataDir} is in use by a running node; stop it, or leave out --data-dir`);
    scratch = await mkdtemp(join(tmpdir(), 'mainz-backup-'));
    const copy = new CopyFile(await findCopy(resolve(dataDir, COPIES_FOLDER), scratch, name, warn), name, 'readOnly');
    try {
      yield* pages(async (_operation, cursor) => {
        const { next, entries } = copy.page(cursor);
        return [undefined, next, entries];
      });
    } finally {
      await copy.close();
    }
  } finally {
    if (scratch !== undefined) await rm(scratch, { recursive: true, force: true });
    await directory.close();
  }
}

/** Resolves with a link in `scratch` to the checked file, since even a reader of LMDB makes a lock file beside it. */
async function findCopy(
  folder: string,
  scratch: string,
  name: string,
  warn: (warning: string) => void,
): Promise<string> {
  const files = await readdir(folder).catch((error) => {
    throw new MainzError('INVALID', `--data-dir has no persistent databases that can be read: ${messageOf(error)}`);
  });
  const copies = files.filter((file) => file.endsWith('.mdb'));
  for (const file of copies) await symlink(join(folder, file), join(scratch, file));
  const wanted = fileNameOf(name);
  if (!copies.includes(wanted)) {
    const found: string[] = [];
    for (const file of copies) {
      const { names } = await verify([join(scratch, file)]);
      found.push(names.length > 0 ? JSON.stringify(names[0]) : `the damaged file ${file}`);
    }
    throw new MainzError(
      'INVALID',
      `${folder} has no database ${JSON.stringify(name)}; it has ${found.sort().join(', ') || 'none'}`,
    );
  }
  const { names, damage } = await verify([join(scratch, wanted)]);
  if (names[0] !== name) {
    const why = damage?.replaceAll(scratch, folder) ?? `it holds ${JSON.stringify(names[0])}`;
    throw new MainzError(
      'INVALID',
      `${join(folder, wanted)} is damaged (${why}); keep it, and try another node's directory`,
    );
  }
  if (files.includes(BEHIND_MANIFEST) && !files.includes('manifest.json'))
    warn("this node was behind when it stopped, so another node's directory may have later commits");
  return join(scratch, wanted);
}
