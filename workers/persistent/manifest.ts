import { open, readFile, rename } from 'node:fs/promises';
import { dirname } from 'node:path';
import { z } from 'zod';
import { MainzError, messageOf } from '../../api/errors.js';

const FORMAT = 1;

/** Says when the copies beside it were last brought up to date, and which there were. */
const manifestSchema = z.object({ format: z.literal(FORMAT), syncedIn: z.int().min(0), copies: z.array(z.string()) });
export type Manifest = Omit<z.infer<typeof manifestSchema>, 'format'>;

export async function readManifest(path: string): Promise<Manifest> {
  try {
    return manifestSchema.parse(JSON.parse(await readFile(path, 'utf8')));
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return { syncedIn: 0, copies: [] };
    throw damaged(path, error instanceof z.ZodError ? 'it is not of format 1' : messageOf(error));
  }
}

export async function writeManifest(path: string, manifest: Manifest): Promise<void> {
  await using(await open(`${path}.new`, 'w', 0o600), async (file) => {
    await file.writeFile(`${JSON.stringify({ format: FORMAT, ...manifest })}\n`);
    await file.sync();
  });
  await renameDurably(`${path}.new`, path);
}

export async function renameDurably(from: string, to: string): Promise<void> {
  await rename(from, to);
  await using(await open(dirname(to), 'r'), (directory) => directory.sync());
}

async function using<File extends { close(): Promise<void> }>(
  file: File,
  body: (file: File) => Promise<void>,
): Promise<void> {
  await body(file).finally(() => file.close());
}

export function damaged(path: string, why: string): MainzError {
  return new MainzError(
    'INVALID',
    `${path} is damaged (${why}); move it away, and the node takes a copy from the others`,
  );
}
