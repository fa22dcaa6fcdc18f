import { z } from 'zod';
import { MainzError } from '../../api/errors.js';
import { valueBytes } from '../../api/input.js';
import { type Field, textField, textOf } from '../../api/operations.js';
import type { Caller, Effect, Holder } from '../records/function-types.js';
import type { Break, FileReply, FileRequest, Oplock, Range } from './requests.js';
import { Access, blocksLock, blocksTransfer, isAttributesOnly, modesConflict, Share } from './rules.js';

/** Each call reads the whole record on a shard, so one file's entries are bounded. */
const ENTRIES_MAX = 10_000;

const decimal = z.string().regex(/^(0|[1-9]\d{0,19})$/);
const handle = z.int();
const range = z.object({ offset: decimal, length: decimal, exclusive: z.boolean() });
const oplock = z.enum(['none', 'level2', 'exclusive', 'batch']);
const mode = { access: z.uint32(), share: z.int().min(0).max(7) };

const requestSchema: z.ZodType<FileRequest> = z.discriminatedUnion('action', [
  z.object({
    action: z.literal('open'),
    ...{ handle, service: decimal, ...mode, oplock, overwrite: z.boolean() },
    overdue: z.array(z.object({ node: z.int(), service: decimal, handle })).max(16),
  }),
  z.object({ action: z.literal('close'), handle }),
  z.object({ action: z.literal('acknowledge'), handle, oplock: z.enum(['none', 'level2']) }),
  z.object({ action: z.enum(['write', 'read', 'lock', 'unlock']), handle, range }),
  z.object({ action: z.enum(['leave', 'list']) }),
]);

/** A file's record is one line of JSON for each open, so the holders' entries joined end to end are a record too. */
const openSchema = z.object({
  ...{ node: z.int(), since: z.int(), tag: z.int(), handle, service: decimal, ...mode, oplock },
  /** False on a node without share modes. */
  checksSharing: z.boolean(),
  /** False on a node without oplocks. */
  breaksOplocks: z.boolean(),
  /** It has lost its oplock, and has not confirmed that it knows. */
  isUntold: z.boolean(),
  ranges: z.array(range),
});
type Open = z.infer<typeof openSchema>;

function parse<T>(schema: z.ZodType<T>, json: string, what: string): T {
  try {
    return schema.parse(JSON.parse(json));
  } catch {
    throw new MainzError('INVALID', `${what} is malformed`);
  }
}

const encode = (opens: Open[]): string => opens.map((open) => `${JSON.stringify(open)}\n`).join('');
const isExclusive = (kind: Oplock): boolean => kind === 'exclusive' || kind === 'batch';
const isOf = (open: Open, holder: Holder): boolean =>
  open.tag === holder.tag && open.node === holder.node && open.since === holder.since;
const breakOf = ({ node, service, handle }: Open, to: Break['to']): Break => ({ node, service, handle, to });

class FileState {
  /** Something has gone that an open or a lock may be waiting for. */
  hasFreed = false;

  constructor(public opens: Open[]) {
    // A holder's entries do not show that its oplock was taken from it, but the open that took it does.
    for (const open of opens.filter((candidate) => isExclusive(candidate.oplock))) {
      if (opens.some((other) => other !== open && other.breaksOplocks && !isAttributesOnly(other.access)))
        this.revoke([open]);
    }
  }

  remove(isGone: (open: Open) => boolean): void {
    const rest = this.opens.filter((open) => !isGone(open));
    this.hasFreed ||= rest.length < this.opens.length;
    this.opens = rest;
  }

  open(request: Extract<FileRequest, { action: 'open' }>, holder: Holder): FileReply {
    const { handle, service, access, share, overwrite, overdue } = request;
    const disturbs = holder.oplocks && (overwrite || !isAttributesOnly(access));
    const cacher = disturbs ? this.opens.find((open) => isExclusive(open.oplock)) : undefined;
    const isOverdue = overdue.some((late) => late.service === cacher?.service && late.handle === cacher.handle);
    const conflicts =
      holder.shareModes &&
      this.opens.some(
        (open) =>
          open.checksSharing && modesConflict(open, { access: overwrite ? access | Access.writeData : access, share }),
      );
    // The holder of a batch oplock may be keeping a closed file open, so it is asked even if the open would fail.
    if (cacher !== undefined && !isOverdue && (cacher.oplock === 'batch' || !conflicts)) {
      return { status: 'deferred', breaks: [breakOf(cacher, overwrite ? 'none' : 'level2')] };
    }
    const breaks = cacher !== undefined && isOverdue ? this.revoke([cacher]) : [];
    if (conflicts) return { status: 'sharingViolation', breaks };
    if (overwrite && holder.oplocks) breaks.push(...this.breakLevel2());
    const granted = holder.oplocks && !isAttributesOnly(access) ? this.oplockFor(request.oplock) : 'none';
    const { node, since, tag, shareModes: checksSharing, oplocks: breaksOplocks } = holder;
    this.checkRoom();
    this.opens.push({
      node,
      since,
      tag,
      handle,
      service,
      access,
      share: share & Share.all,
      oplock: granted,
      checksSharing,
      breaksOplocks,
      isUntold: false,
      ranges: [],
    });
    return { status: 'ok', breaks, oplock: granted };
  }

  private oplockFor(wanted: Oplock): Oplock {
    if (wanted === 'none' || this.opens.some((open) => isExclusive(open.oplock))) return 'none';
    if (isExclusive(wanted) && this.opens.every((open) => isAttributesOnly(open.access))) return wanted;
    return this.opens.some((open) => open.ranges.length > 0) ? 'none' : 'level2';
  }

  /** Level II oplocks are broken without waiting for an answer. */
  private breakLevel2(): Break[] {
    return this.revoke(this.opens.filter((open) => open.oplock === 'level2' || open.isUntold));
  }

  private revoke(opens: Open[]): Break[] {
    for (const open of opens) Object.assign(open, { oplock: 'none', isUntold: true });
    return opens.map((open) => breakOf(open, 'none'));
  }

  private checkRoom(): void {
    if (this.opens.reduce((sum, open) => sum + 1 + open.ranges.length, 0) < ENTRIES_MAX) return;
    throw new MainzError('FULL', `a file may have ${ENTRIES_MAX} opens and locked ranges`);
  }

  private isBlocked(own: Open, blocks: (held: Range, isSameHandle: boolean) => boolean): boolean {
    return this.opens.some((open) => open.ranges.some((held) => blocks(held, open === own)));
  }

  useHandle(request: Exclude<FileRequest, { action: 'open' | 'leave' | 'list' }>, own: Open): FileReply {
    const ok = (breaks: Break[] = []): FileReply => ({ status: 'ok', breaks, oplock: own.oplock });
    const conflict: FileReply = { status: 'rangeConflict', breaks: [] };
    switch (request.action) {
      case 'close':
        this.remove((open) => open === own);
        return ok();
      case 'acknowledge':
        if (own.oplock !== 'none') own.oplock = request.oplock;
        if (request.oplock === 'none') own.isUntold = false;
        this.hasFreed = true;
        return ok();
      case 'read':
      case 'write': {
        const writes = request.action === 'write';
        if (this.isBlocked(own, (held, same) => blocksTransfer(held, request.range, writes, same))) return conflict;
        return ok(writes && own.breaksOplocks ? this.breakLevel2() : []);
      }
      case 'lock':
        if (this.isBlocked(own, (held, same) => blocksLock(held, request.range, same))) return conflict;
        this.checkRoom();
        own.ranges.push(request.range);
        return ok(own.breaksOplocks ? this.breakLevel2() : []);
      case 'unlock': {
        // An exclusive lock goes before the shared ones on the same range.
        const matching = own.ranges.filter(
          ({ offset, length }) => offset === request.range.offset && length === request.range.length,
        );
        const index = own.ranges.indexOf(matching.find(({ exclusive }) => exclusive) ?? matching[0]);
        if (index < 0) return { status: 'rangeNotLocked', breaks: [] };
        own.ranges.splice(index, 1);
        this.hasFreed = true;
        return ok();
      }
    }
  }

  handle(request: FileRequest, holder: Holder | undefined): FileReply {
    if (request.action === 'list') {
      const opens = this.opens.map(({ node, access, share, oplock, ranges }) => ({
        node,
        access,
        share,
        oplock,
        ranges,
      }));
      return { status: 'ok', breaks: [], opens };
    }
    if (holder === undefined) throw new MainzError('LOCK_LOST', 'the opens of this node have been given up');
    if (request.action === 'open') return this.open(request, holder);
    if ('handle' in request) {
      const own = this.opens.find((open) => isOf(open, holder) && open.handle === request.handle);
      return own === undefined ? { status: 'notOpen', breaks: [] } : this.useHandle(request, own);
    }
    this.remove((open) => isOf(open, holder));
    return { status: 'ok', breaks: [] };
  }
}

export function runFileRequest(value: Field, data: Uint8Array, { holder, isSeated }: Caller): Effect {
  const request = parse(requestSchema, textOf(data), 'the request about a file');
  const before = textOf(value);
  const state = new FileState(
    before
      .split('\n')
      .slice(0, -1)
      .map((line) => parse(openSchema, line, "the file's record")),
  );
  state.remove((open) => !isSeated(open.node, open.since));
  const reply = state.handle(request, holder && isSeated(holder.node, holder.since) ? holder : undefined);
  const after = encode(state.opens);
  return {
    value: after === before ? undefined : after === '' ? null : valueBytes(after),
    result: textField(JSON.stringify(reply)),
    trigger: state.hasFreed,
    // Only replies to calls with an effect keep their order.
    entries:
      holder && (after !== before || request.action === 'leave')
        ? textField(encode(state.opens.filter((open) => isOf(open, holder))))
        : undefined,
  };
}
