import type { Subscriber } from '../../api/backend.js';
import type { MainzError } from '../../api/errors.js';
import { RecordNotice, Topic } from '../../api/operations.js';
import type { Key } from '../../engine/store/key.js';
import { EMPTY_SLICE, type Frame, head, NO_SLICE } from '../../engine/wire/frame.js';
import type { Channel } from './channel.js';
import { SessionAsk } from '../threads/session-frames.js';
import { type Requests, ValueRequest } from './requests.js';

/** What subscriptions need of their session. */
export interface SubscriptionsEnvironment {
  /** The key of the call in progress. */
  readonly key: Key;
  readonly requests: Requests;
  readonly hasEnded: boolean;
}

/** A thread's watches and listeners. Their numbers are not reused, so a late notice finds nobody. */
export class Subscriptions {
  private readonly byNumber = new Map<number, { topic: number; subscriber: Subscriber }>();
  private lastNumber = 0;

  constructor(private readonly session: SubscriptionsEnvironment) {}

  /** For the selected key. Resolves, once no notice can be missed, with a function that ends the subscription. */
  add(channel: Channel, topic: number, subscriber: Subscriber): Promise<() => void> {
    const { session } = this;
    const number = (this.lastNumber % 0x7fffffff) + 1;
    this.lastNumber = number;
    const end = (): void => {
      if (!this.byNumber.delete(number) || session.hasEnded) return;
      channel.writer.write(head(SessionAsk.unsubscribe), 0, 0, number, EMPTY_SLICE, NO_SLICE);
      channel.writer.flush();
    };
    this.byNumber.set(number, { topic, subscriber });
    return new Promise((resolve, reject) => {
      const id = session.requests.add(
        new ValueRequest(
          channel,
          true,
          () => resolve(end),
          (error) => {
            end();
            reject(error);
          },
        ),
        {},
      );
      channel.writer.write(head(SessionAsk.subscribe), id, topic, number, session.key, NO_SLICE);
    });
  }

  deliver(frame: Frame): void {
    this.byNumber.get(frame.a)?.subscriber.notice(frame.b, frame.value.toBytes());
  }

  tellCutOff(): void {
    for (const { topic, subscriber } of this.byNumber.values())
      if (topic === Topic.record) subscriber.notice(RecordNotice.cutOff, undefined);
  }

  endAll(error: MainzError): void {
    const subscribers = [...this.byNumber.values()];
    this.byNumber.clear();
    for (const { subscriber } of subscribers) subscriber.end?.(error);
  }
}
