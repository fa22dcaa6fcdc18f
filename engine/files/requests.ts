import { CallMode, packFields, textField } from '../../api/operations.js';

/** The built-in record function behind `mainz/files`. The number is the version of its requests and of its records. */
export const FILES_FUNCTION = 'mainz:files.1';

/** Its records are lists of what live holders have, so one that is lost is rebuilt and never falls back. */
export const FILES_DATABASE = 'mainz:files';
export const FILE_HOLDERS_DATABASE = 'mainz:file-holders';

export type Oplock = 'none' | 'level2' | 'exclusive' | 'batch';

/** Where the notice of a break goes. */
export interface Contact {
  node: number;
  /** A service id, in decimal. */
  service: string;
  handle: number;
}

/** Offsets and lengths are 64-bit numbers in decimal. */
export interface Range {
  offset: string;
  length: string;
  exclusive: boolean;
}

export type FileRequest =
  | {
      action: 'open';
      handle: number;
      service: string;
      access: number;
      share: number;
      oplock: Oplock;
      overwrite: boolean;
      /** Holders that have not acknowledged a break in time, and lose their oplocks. */
      overdue: Contact[];
    }
  | { action: 'close'; handle: number }
  | { action: 'acknowledge'; handle: number; oplock: 'none' | 'level2' }
  /** Breaks level II oplocks, if the write is allowed. */
  | { action: 'write'; handle: number; range: Range }
  | { action: 'read'; handle: number; range: Range }
  | { action: 'lock'; handle: number; range: Range }
  | { action: 'unlock'; handle: number; range: Range }
  /** Closes all the holder's opens. */
  | { action: 'leave' }
  | { action: 'list' };

export interface Break extends Contact {
  to: 'none' | 'level2';
}

export interface OpenSummary {
  node: number;
  access: number;
  share: number;
  oplock: Oplock;
  ranges: Range[];
}

export interface FileReply {
  /** `deferred`: the open has to wait for these breaks to be acknowledged. */
  status: 'ok' | 'deferred' | 'sharingViolation' | 'rangeConflict' | 'rangeNotLocked' | 'notOpen';
  breaks: Break[];
  oplock?: Oplock;
  opens?: OpenSummary[];
}

export function fileCall(request: FileRequest): Uint8Array {
  return packFields([Uint8Array.of(CallMode.call), textField(FILES_FUNCTION), textField(JSON.stringify(request))]);
}
