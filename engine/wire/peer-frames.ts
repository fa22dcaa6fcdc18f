import { MalformedFrameError } from './frame.js';

/**
 * The frames between shards. Each has a record's key unless it says otherwise; "rsn" is words b and c. A link lasts
 * for one generation, so that is the generation of every frame on it.
 */
export const enum Peer {
  /** Asker → lmaster: put me in the queue. */
  request = 1,
  /** Lmaster → the last node in the queue: `node` comes after you. */
  forward = 2,
  /** Owner → the next owner: rsn and value. */
  grant = 3,
  /** Asker → lmaster: I want it only if nobody holds it or waits for it. */
  try = 4,
  /** Seeks the owner for the try of `node`. a: the last node in the queue. */
  probe = 5,
  /** To the lmaster: the probe has ended, with `Flag.moved` if the asker got the record. */
  probed = 6,
  /** Lmaster → asker: the try failed, or with `Flag.full` there is no room to note the record. */
  refuse = 7,
  /** Seeks the owner for `node`. a: the read's id, b: hops so far, c: a node that it has visited. */
  read = 8,
  /** No key. a: the read's id; the value. */
  readReply = 9,
  /** Owner → any node: please ask for this record. */
  offer = 10,
  /** Lmaster → all: empty your copy unless it is newer than rsn; with `Flag.final`, drop it. */
  purge = 11,
  purged = 12,
  /** Recovery, to the lmaster: I have a copy with this rsn. */
  report = 13,
  /** Recovery, to the lmaster: the value is a piece of this record. */
  piece = 14,
  /** No key. I have sent all my reports and pieces. */
  reported = 15,
  /** Recovery, from the lmaster: you own it now; with `Flag.rebuilt`, with this value. */
  promote = 16,
  /** No key. As lmaster I take requests from now on. */
  open = 17,
  /** No key. a: an id. Answered with `flushed`, which shows that all before it has arrived. */
  flush = 18,
  flushed = 19,
  /** No key. Shows that the link works. */
  keepAlive = 20,
  /** Owner → reader, in the place of `readReply`: a: the read's id; rsn and value, to keep until it is revoked. */
  lend = 21,
  revoke = 22,
  revoked = 23,
  /** Seeks the owner for `node`. a: the call's id. The value is the fields [request, holder]. */
  call = 24,
  /** No key. a: the call's id, b: its status, c: the traits of its error. */
  callReply = 25,
  /** No key. a: the call's id. */
  callConfirmed = 26,
  /** To all: tell me of this key's stores and triggers; and, no longer. */
  watch = 27,
  unwatch = 28,
  /** a: bits of `RecordNotice`. */
  notice = 29,
  /** The key is a database's id. a: the request's id, b: where to go on, c: the asker's shard and shard count. */
  list = 30,
  /** No key. b: where to go on, or -1. The value is the keys, as fields. */
  listed = 31,
  /** From protocol 1.1. Seeks the owner for `node`. a: the id of a call, which is refused if it still waits there. */
  withdrawCall = 32,
  // For replicated databases, from protocol 1.3 on.
  /** No key. It belongs to the `backup` or `grant` that follows. a: lease, b: the last write's number. The value is the token. */
  hold = 33,
  /** Owner → backup: rsn and value. a: an id. */
  backup = 34,
  /** No key. a: the id. With `Flag.full`, there was no room. */
  backupConfirmed = 35,
  /** Seeks the owner for `node`. a: an id, b: 1 if it was sent in an earlier generation too. The value is `holdWrite`'s argument. */
  holdWrite = 36,
  /** No key. a: the id, b: one of `HoldOutcome`. */
  holdWritten = 37,
  /** No key. A connection has ended. a: the first word of its client's tokens. */
  orphan = 38,
  /** No key; the first frame on a link. a: for how long grants must wait, b: how many more nodes may be lost. */
  standing = 39,
  /** No key. This shard has owned a replicated record. */
  replicates = 40,
  /** No key. a: an id. Answered with `backedUp` once all that this shard owns by then has its backups. */
  wantBackedUp = 41,
  /** No key. a: the id. With `Flag.full`, some backup had no room. */
  backedUp = 42,
  /** No key. This shard is leaving, and has no copy that is needed. */
  dispensable = 43,
  /** Seeks the owner for `node`, which is short of memory and has a copy. */
  wantSpare = 44,
  /** The backups have the record, so a copy up to rsn may go. */
  spare = 45,

  // Between first shards. Their keys are not those of records.
  /** a: its number. The flags name its addressee. */
  message = 64,
  messagesConfirmed = 65,
  // For persistent databases. The key is a database's name, and the value is fields.
  /** [JSON] */
  inventory = 66,
  /** [cursor] */
  wantPage = 67,
  /** [next cursor, entries] */
  page = 68,
  synced = 69,
  /** To the sequencer: [id, the sequence that it follows, changes, JSON if it is a step of a restore] */
  propose = 70,
  /** From the sequencer: [id], or [id, why there is no room] */
  conflict = 71,
  /** [stamp, changes], or [stamp, none] for the end of a restore. */
  apply = 72,
  /** [], or [why there was no room] */
  applied = 73,
  committed = 74,
  // For groups, without a key. a: a count of entries. The value, if any, is JSON.
  /** To all: how long my log is. */
  groupReport = 80,
  /** From the sequencer: the members that follow replace your log. */
  groupSnapshot = 81,
  groupMember = 82,
  groupEntry = 83,
  groupOpen = 84,
  groupPropose = 85,
  groupConfirm = 86,
  groupStable = 87,
  // For persistent databases again, from protocol 1.1 on.
  /** To all, in the place of `synced`: go on without me. [], or [why I cannot catch up] */
  behind = 96,
  /** To a source: [JSON, keys or cursor] */
  wantCopy = 97,
  /** [JSON, keys or entries, next cursor] */
  copy = 98,
  /** To the sequencer. Both are answered with `stamps`; `pause` once commits have paused, until `release` or `join`. */
  wantStamps = 99,
  pause = 100,
  /** [JSON] */
  stamps = 101,
  release = 102,
  join = 103,
  /** From the sequencer to all: [node] */
  joined = 104,
  /** From the sequencer: [JSON]. Answered with `applied`. */
  wantRoom = 105,
  /** To the sequencer: [1] if even small commits should ask for room, or [0]. */
  tight = 106,
  /** From the sequencer: no disk had room for the last `apply`. */
  aborted = 107,
  /** From the sequencer: [entries] for a restore's draft. Answered with `applied`. */
  stage = 108,
  /** From the sequencer to the proposer: [id] */
  staged = 109,
  /** From the sequencer: drop the draft. */
  unstage = 110,
}

export const enum Flag {
  /** grant, refuse: this answers a try. */
  tried = 1,
  /** grant: the record did not exist. */
  created = 2,
  /** refuse, backupConfirmed, backedUp */
  full = 2,
  /** request, try, and their refusal: the lmaster may go past its memory limit. */
  forced = 4,
  /** probed */
  moved = 1,
  /** read, call: for the lmaster to send to the last node in the queue. */
  toTail = 1,
  /** read, call, probe: for the lmaster to send to a node that has had the record. */
  toAnchor = 2,
  /** read: it does not count towards a delegation. */
  peek = 4,
  /** read: the upper four bits, unless 0, are the size class of the longest value that the asker has room for. */
  sizeClassShift = 4,
  /** readReply: the value is longer than that, and stays behind. b: its length. */
  oversize = 1,
  /** callReply: the record does not exist, so the call must bring it to the caller. */
  missing = 1,
  /** callReply: the owner keeps the record until this is confirmed. */
  confirm = 2,
  /** callReply: the caller has had a run of calls, and should ask for the record. */
  takeRecord = 4,
  /** report: the sender owns the record. */
  owned = 1,
  /** report: the sender passed it to a node that is still there, so no later value can have been lost. */
  intact = 2,
  /** purge */
  final = 1,
  /** purged: there is an empty copy left to drop. */
  emptied = 1,
  /** promote */
  rebuilt = 1,
  /** backup: the value is the one that the backup has. `forced` applies too. */
  sameValue = 1,
  /** backup: the last one may have had a value that is being taken back, and must not stay. */
  undoes = 8,
  /** hold: the last write was refused. */
  writeRefused = 1,
  /** standing: the sender has been through the generations before, so its b counts. */
  witness = 1,
  /** standing: as `replicates`. */
  replicates = 2,
  /** standing: a hold in a backup may have been replaced by one that is lost. */
  holdsInDoubt = 4,
}

/** For what a peer must keep to. A breach closes the link. */
export function expect(condition: boolean, what: string): asserts condition {
  if (!condition) throw new MalformedFrameError(what);
}

/** The ids of requests fit a frame's word, and are never 0. */
export function idAfter(id: number): number {
  return (id % 0x7fffffff) + 1;
}
