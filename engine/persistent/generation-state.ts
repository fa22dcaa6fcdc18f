import { type Field, packFields, textField } from '../../api/operations.js';
import { expect } from '../wire/peer-frames.js';
import type { Roster, Routes } from '../records/routes.js';
import { head } from '../wire/frame.js';
import { coversMajority, diskRoster, type NewestCopy } from './catch-up.js';
import { Superseded } from './disk-queue.js';
import type { Inventory } from './schemas.js';

/**
 * One generation of the persistent databases. Each member first says that it has synced, and so is in the write set, or
 * that it is behind. Once all have, the generation is open. The write set then only grows.
 */
export class GenerationState {
  readonly generation: number;
  readonly self: number;
  readonly roster: Roster;
  readonly members: number[];
  readonly inventories = new Map<number, Inventory>();
  newest = new Map<string, NewestCopy>();
  /** Members may be behind, and the frames of protocol 1.1 may be sent. */
  hasLogs = false;
  refusal: string | undefined = undefined;
  /** The members that have synced or are behind. */
  readonly heard = new Set<number>();
  readonly synced = new Set<number>();
  /** The write set: those that have synced or joined, and have a disk. */
  readonly writers = new Set<number>();
  /** The members that are behind, each with the reason if it cannot catch up. */
  readonly behind = new Map<number, string | undefined>();
  /** The lowest id of the first write set. There is none if that is empty. */
  sequencer: number | undefined = undefined;
  isOpen = false;
  isOver = false;
  /** Databases with a commit that is not yet on every disk, and so must not be read. */
  readonly inFlight = new Map<string, string>();
  private awaited: { from: number; type: number; resolve(fields: Field[]): void } | undefined = undefined;
  private sleeper: { isDue(): boolean; resolve(): void } | undefined = undefined;
  private abandon: ((error: Error) => void) | undefined = undefined;

  constructor(
    private readonly routes: Routes,
    private readonly wake: () => void,
  ) {
    this.generation = routes.generation;
    this.self = routes.self;
    this.roster = diskRoster(routes.roster);
    this.members = this.roster.members.map(({ id }) => id).sort((a, b) => a - b);
  }

  /** The local copies have every acknowledged commit. */
  get isReady(): boolean {
    return this.isOpen && !this.behind.has(this.self);
  }

  /** Whether the members that pass `has` are a majority of the present voters. */
  isMajority(has: (id: number) => boolean): boolean {
    return coversMajority(this.roster, this.roster.electorates[0], (id) => this.members.includes(id) && has(id));
  }

  readonly isWriter = (id: number): boolean => this.writers.has(id);

  /** While the voters change, a commit needs a majority of the former ones too. */
  get mayCommit(): boolean {
    return this.roster.electorates.every((voters) => coversMajority(this.roster, voters, this.isWriter));
  }

  /** Some member is behind and getting on. */
  get isCatchingUp(): boolean {
    return [...this.behind.values()].includes(undefined);
  }

  isStaying(node: number): boolean {
    return this.roster.members.some(({ id, leaving }) => id === node && !leaving);
  }

  tell(node: number, type: number, name: string, fields: Field[]): void {
    if (!this.isOver) this.routes.to(node, 0).writeBytes(head(type), 0, 0, 0, textField(name), packFields(fields));
  }

  tellAll(type: number, fields: Field[]): void {
    for (const member of this.members) this.tell(member, type, '', fields);
  }

  /** For the catch-up, which waits for one thing at a time. */
  ask(node: number, type: number, name: string, fields: Field[], answerType: number): Promise<Field[]> {
    this.tell(node, type, name, fields);
    return this.wait((resolve) => {
      this.awaited = { from: node, type: answerType, resolve };
    });
  }

  onAnswer(from: number, type: number, fields: Field[]): void {
    const { awaited } = this;
    expect(awaited?.from === from && awaited.type === type, 'an answer to no question');
    this.awaited = undefined;
    awaited.resolve(fields);
  }

  /** `poll` looks at the condition again. */
  until(isDue: () => boolean): Promise<void> {
    const waiting: Promise<void> = this.wait((resolve) => {
      this.sleeper = { isDue, resolve };
    });
    this.poll();
    return waiting;
  }

  poll(): void {
    const { sleeper } = this;
    if (sleeper?.isDue() !== true) return;
    this.sleeper = undefined;
    sleeper.resolve();
  }

  private wait<T>(register: (resolve: (result: T) => void) => unknown): Promise<T> {
    this.wake();
    return new Promise((resolve, reject) => {
      this.abandon = reject;
      if (this.isOver) reject(new Superseded());
      else register(resolve);
    });
  }

  end(): void {
    this.isOver = true;
    this.abandon?.(new Superseded());
  }
}
