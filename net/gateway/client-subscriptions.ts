import type { RecordBackend } from '../../api/backend.js';
import { MainzError } from '../../api/errors.js';
import { KEY_BYTES_MAX } from '../../api/limits.js';
import { Topic } from '../../api/operations.js';
import { type Frame, MalformedFrameError } from '../../engine/wire/frame.js';
import { claimsFor, type QuotaUse } from './limits.js';
import type { Replies } from './replies.js';

const SUBSCRIPTIONS_MAX = 10_000;

/** One client's watches and listeners. */
export class ClientSubscriptions {
  private readonly byNumber = new Map<number, { ending: Promise<() => void>; claimCount: number }>();
  /** Also those that the client has ended before they began. */
  private count = 0;

  constructor(
    private readonly replies: Replies,
    private readonly claims: QuotaUse,
  ) {}

  add(database: RecordBackend, { a: id, b: topic, c: number, key }: Frame): void {
    const { replies } = this;
    if (key.length > KEY_BYTES_MAX || (topic !== Topic.record && topic !== Topic.service)) {
      throw new MalformedFrameError('a malformed subscription');
    }
    this.remove(number);
    if (this.count >= SUBSCRIPTIONS_MAX) {
      return replies.failed(
        id,
        new MainzError('FULL', `a connection may have ${SUBSCRIPTIONS_MAX} watches and listeners`),
      );
    }
    const claimCount = claimsFor(key.length);
    if (!this.claims.allows(claimCount)) return replies.failed(id, this.claims.quota.refusal);
    this.claims.add(claimCount);
    const subscriber = {
      notice: (detail: number, data?: Uint8Array) => replies.published(number, detail, data),
    };
    this.count++;
    const ending = (async () => database.subscribe(topic, key.view(), subscriber))().then(
      (end) => {
        replies.done(id);
        return end;
      },
      (error) => {
        replies.refused(id, error);
        return () => {};
      },
    );
    this.byNumber.set(number, { ending, claimCount });
  }

  remove(number: number): void {
    const subscription = this.byNumber.get(number);
    void subscription?.ending.then((end) => {
      end();
      this.count--;
      this.claims.add(-subscription.claimCount);
    });
    this.byNumber.delete(number);
  }

  close(): void {
    for (const number of [...this.byNumber.keys()]) this.remove(number);
  }
}
