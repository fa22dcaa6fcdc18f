import { type FileHandle, open, readFile, rename, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { z } from 'zod';
import { MainzError, messageOf } from '../../api/errors.js';
import { withDescriptor } from './files.js';

const FORMAT = 1;
const SECTOR_BYTES = 512;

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

function encode(manifest: Manifest): Buffer {
  return Buffer.from(`${JSON.stringify({ format: FORMAT, ...manifest })}\n`);
}

export async function writeManifest(path: string, manifest: Manifest): Promise<void> {
  await renameDurably(await writeManifestDraft(path, manifest), path);
}

/** Resolves with the draft's path. */
export async function writeManifestDraft(path: string, manifest: Manifest): Promise<string> {
  await using(`${path}.new`, 'w', async (file) => {
    await file.writeFile(encode(manifest));
    await file.sync();
  });
  return `${path}.new`;
}

/** For a full disk. Only one sector is sure to be written whole, so this returns false for a longer manifest. */
export async function overwriteManifest(path: string, manifest: Manifest): Promise<boolean> {
  const content = encode(manifest);
  const fileBytes = (await stat(path).catch(() => undefined))?.size ?? Infinity;
  if (fileBytes > SECTOR_BYTES || content.length > fileBytes) return false;
  await using(path, 'r+', async (file) => {
    await file.writeFile(Buffer.concat([content, Buffer.alloc(fileBytes - content.length, ' ')]));
    await file.sync();
  });
  return true;
}

export async function renameDurably(from: string, to: string): Promise<void> {
  await rename(from, to);
  await syncPath(dirname(to));
}

export async function syncPath(path: string): Promise<void> {
  await using(path, 'r', (file) => file.sync());
}

async function using(path: string, flags: string, body: (file: FileHandle) => Promise<void>): Promise<void> {
  const file = await withDescriptor(() => open(path, flags, 0o600));
  await body(file).finally(() => file.close());
}

export function damaged(path: string, why: string): MainzError {
  return new MainzError(
    'INVALID',
    `${path} is damaged (${why}); keep it, since it may be the last copy. If another node has its data intact, move it away, and this node takes a copy from there`,
  );
}
