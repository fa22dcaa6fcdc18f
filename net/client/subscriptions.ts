import type { Subscriber } from '../../api/backend.js';
import type { MainzError } from '../../api/errors.js';
import { RecordNotice, Topic } from '../../api/operations.js';
import { type Frame, head } from '../../engine/wire/frame.js';
import { Ask } from '../protocol/frames.js';
import type { Calls } from './calls.js';
import type { Outbox } from './outbox.js';

const RETRY_MS = 500;

interface Subscription {
  database: number;
  topic: number;
  key: Uint8Array;
  subscriber: Subscriber;
  /** The gateway has confirmed it. One that it has not is an open request, and is sent again like any other. */
  isActive: boolean;
}

/** A client's watches and listeners, which follow it from gateway to gateway. */
export class Subscriptions {
  private readonly byNumber = new Map<number, Subscription>();
  private lastNumber = 0;

  constructor(
    private readonly calls: Calls,
    private readonly outbox: Outbox,
  ) {}

  async add(database: number, topic: number, key: Uint8Array, subscriber: Subscriber): Promise<() => void> {
    const number = ++this.lastNumber;
    const subscription = { database, topic, key: new Uint8Array(key), subscriber, isActive: false };
    this.byNumber.set(number, subscription);
    try {
      await this.send(number, subscription);
    } catch (error) {
      this.remove(number);
      throw error;
    }
    return () => this.remove(number);
  }

  private async send(number: number, subscription: Subscription): Promise<void> {
    subscription.isActive = false;
    await this.calls.subscribe(subscription.database, subscription.topic, number, subscription.key);
    subscription.isActive = true;
  }

  private remove(number: number): void {
    if (this.byNumber.delete(number) && this.calls.closed === undefined)
      this.outbox.writeBytes(head(Ask.unsubscribe), 0, 0, number);
  }

  deliver(frame: Frame): void {
    this.byNumber.get(frame.a)?.subscriber.notice(frame.b, frame.value.toBytes());
  }

  connected(): void {
    for (const [number, subscription] of this.byNumber)
      if (subscription.isActive) void this.renew(number, subscription);
  }

  disconnected(): void {
    for (const { topic, subscriber } of this.byNumber.values())
      if (topic === Topic.record) subscriber.notice(RecordNotice.cutOff, undefined);
  }

  private async renew(number: number, subscription: Subscription): Promise<void> {
    const { topic, subscriber } = subscription;
    if (!this.byNumber.has(number)) return;
    try {
      await this.send(number, subscription);
      if (topic === Topic.record && this.byNumber.has(number)) subscriber.notice(RecordNotice.unknown, undefined);
    } catch (error) {
      if (subscriber.end === undefined) {
        setTimeout(() => {
          void this.renew(number, subscription);
        }, RETRY_MS).unref();
        return;
      }
      this.remove(number);
      subscriber.end(error as MainzError);
    }
  }

  endAll(error: MainzError): void {
    for (const { subscriber } of this.byNumber.values()) subscriber.end?.(error);
    this.byNumber.clear();
  }
}
