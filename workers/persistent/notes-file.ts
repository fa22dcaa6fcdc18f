import { constants } from 'node:fs';
import { readFile, writeFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { stampsSchema } from '../../engine/persistent/schemas.js';
import type { Notes, Stamp } from '../../engine/persistent/store.js';

const SAVE_EVERY_MS = 50;

const notesSchema = z.object({
  acknowledged: stampsSchema,
  syncedIn: z.array(z.tuple([z.int().min(0), z.int().min(0)])),
});

/** Written in place and never synced, so it costs a commit nothing. A file that cannot be read counts as empty. */
export class NotesFile implements Notes {
  acknowledged = new Map<string, Stamp>();
  syncedIn = new Map<number, number>();
  private saving: Promise<void> | undefined = undefined;
  private isDue = false;
  private fileBytes = 0;

  constructor(private readonly path: string) {}

  async load(): Promise<void> {
    try {
      const content = await readFile(this.path);
      this.fileBytes = content.length;
      const notes = notesSchema.parse(JSON.parse(content.toString()));
      this.acknowledged = new Map(notes.acknowledged);
      this.syncedIn = new Map(notes.syncedIn);
    } catch {
      // It is written anew with the next commit.
    }
  }

  save(): void {
    this.isDue = true;
    this.saving ??= this.write();
  }

  private async write(): Promise<void> {
    while (this.isDue) {
      this.isDue = false;
      const text = JSON.stringify({ acknowledged: [...this.acknowledged], syncedIn: [...this.syncedIn] });
      this.fileBytes = Math.max(this.fileBytes, Buffer.byteLength(text));
      const content = Buffer.alloc(this.fileBytes, ' ');
      content.write(text);
      await writeFile(this.path, content, { flag: constants.O_WRONLY | constants.O_CREAT, mode: 0o600 }).catch(
        () => {},
      );
      await sleep(SAVE_EVERY_MS);
    }
    this.saving = undefined;
  }

  async close(): Promise<void> {
    await this.saving;
  }
}
