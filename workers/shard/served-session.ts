import type { ErrorCode, MainzError } from '../../api/errors.js';
import type { RecordShard } from '../../engine/records/record-shard.js';
import type { Key } from '../../engine/store/key.js';
import type { Frame, Slice } from '../../engine/wire/frame.js';
import type { RingWriter } from '../threads/ring.js';

/** A request that the shard has not answered yet. */
export interface OpenRequest {
  /** Returns false if it is too late for that. If `isPatient`, a call that has left the node stays open until its outcome is known. */
  withdraw(isPatient?: boolean): boolean;
}

/** The shard's end of a session, as the handlers of operations see it. */
export interface ServedSession {
  readonly shard: RecordShard;
  readonly sessionId: number;
  /** To load a frame's key into. The next request overwrites it. */
  readonly key: Key;
  readonly writer: Pick<RingWriter, 'backlogBytes'>;
  /** False while the thread has too many answers to read. */
  readonly hasRoom: boolean;
  readonly isBusy: boolean;
  succeed(id: number, value: Uint8Array | undefined): void;
  fail(id: number, code: ErrorCode): void;
  failWith(id: number, error: MainzError): void;
  notify(subscription: number, detail: number, data: Slice | undefined): void;
  /** Starts the request again once there is room. It keeps the frame, so that must be a clone. */
  postpone(frame: Frame): void;
}
