import type { PieceSupplier } from '../../api/embedded-types.js';
import { messageOf } from '../../api/errors.js';
import { keyBytes, valueBytes } from '../../api/input.js';
import type { DatabaseId, Key } from '../../engine/store/key.js';
import { EMPTY_SLICE, head, NO_SLICE } from '../../engine/wire/frame.js';
import type { Channel } from './channel.js';
import { SessionAsk } from '../threads/session-frames.js';
import { type Requests, ValueRequest } from './requests.js';

/** What the suppliers of pieces need of their session. */
export interface PiecesEnvironment {
  readonly channels: readonly Channel[];
  readonly requests: Requests;
  readonly hasEnded: boolean;
  channelOf(key: Key): Channel;
}

/** A thread's callbacks that supply its pieces of records to each recovery. */
export class Pieces {
  private readonly suppliers = new Set<{ database: DatabaseId; supplier: PieceSupplier }>();
  private due: { channel: Channel; generation: number }[] = [];

  constructor(
    private readonly session: PiecesEnvironment,
    private readonly key: Key,
    private readonly flushSoon: () => void,
  ) {}

  /** Resolves once every shard knows that it must ask. */
  async add(database: DatabaseId, supplier: PieceSupplier): Promise<() => void> {
    const entry = { database, supplier };
    this.suppliers.add(entry);
    await this.announce();
    return () => {
      if (this.suppliers.delete(entry) && !this.session.hasEnded) this.announce().catch(() => {});
    };
  }

  private async announce(): Promise<void> {
    const supplies = this.suppliers.size > 0 ? 1 : 0;
    const tell = (channel: Channel): Promise<unknown> =>
      new Promise((resolve, reject) => {
        const id = this.session.requests.add(new ValueRequest(channel, false, resolve, reject), {});
        channel.writer.write(head(SessionAsk.supplies), id, supplies, 0, EMPTY_SLICE, NO_SLICE);
      });
    await Promise.all(this.session.channels.map(tell));
  }

  wanted(channel: Channel, generation: number): void {
    this.due.push({ channel, generation });
  }

  get areDue(): boolean {
    return this.due.length > 0;
  }

  /** To be called a turn after `wanted`, when the application has seen every answer that came before it. */
  supply(): void {
    for (const { channel, generation } of this.due.splice(0)) {
      for (const { database, supplier } of this.suppliers) {
        try {
          for (const [key, piece] of supplier()) {
            if (this.session.channelOf(this.key.compose(database, keyBytes(key))) !== channel) continue;
            const bytes = valueBytes(piece);
            channel.writer.writeValue(head(SessionAsk.piece), 0, 0, generation, this.key, bytes, bytes.length);
          }
        } catch (error) {
          process.emitWarning(`a recovery went on without some pieces of records: ${messageOf(error)}`, 'MainzWarning');
        }
      }
      channel.writer.write(head(SessionAsk.supplied), 0, 0, generation, EMPTY_SLICE, NO_SLICE);
    }
    this.flushSoon();
  }
}
