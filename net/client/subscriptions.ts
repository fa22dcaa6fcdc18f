import { setMaxListeners } from 'node:events';
import type { Subscriber } from '../../api/backend.js';
import type { MainzError } from '../../api/errors.js';
import { RecordNotice, Topic } from '../../api/operations.js';
import type { Frame } from '../../engine/wire/frame.js';
import { type EventLoop, pause } from './event-loop.js';

const RETRY_MS = 500;

export interface SubscriptionsEnvironment {
  readonly loop: EventLoop;
  /** Resolves with false if the link that confirmed it is no longer the main link. */
  subscribe(database: number, topic: number, number: number, key: Uint8Array): Promise<boolean>;
  unsubscribe(number: number): void;
}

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
  private readonly ending = new AbortController();

  constructor(private readonly env: SubscriptionsEnvironment) {
    setMaxListeners(0, this.ending.signal);
  }

  get size(): number {
    return this.byNumber.size;
  }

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
    const { database, topic, key } = subscription;
    while (!subscription.isActive) subscription.isActive = await this.env.subscribe(database, topic, number, key);
    if (!this.byNumber.has(number)) this.env.unsubscribe(number);
  }

  private remove(number: number): void {
    if (this.byNumber.delete(number)) this.env.unsubscribe(number);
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
        await pause(this.env.loop, RETRY_MS, this.ending.signal);
        void this.renew(number, subscription);
        return;
      }
      this.remove(number);
      subscriber.end(error as MainzError);
    }
  }

  endAll(error: MainzError): void {
    for (const { subscriber } of this.byNumber.values()) subscriber.end?.(error);
    this.byNumber.clear();
    this.ending.abort();
  }
}
