// A process of its own, because LMDB trusts its file: a damaged one can crash whoever reads it.
import { writeSync } from 'node:fs';
import { messageOf } from '../../api/errors.js';
import { ignoreStraySignals } from '../../net/stray-signals.js';
import { CopyFile } from './copy-file.js';

ignoreStraySignals();

for (const path of process.argv.slice(2)) {
  try {
    const copy = new CopyFile(path, '', 'readOnly');
    copy.verify();
    writeSync(1, `${JSON.stringify(copy.header.name)}\n`);
    await copy.close();
  } catch (error) {
    writeSync(2, messageOf(error));
    process.exit(1);
  }
}
