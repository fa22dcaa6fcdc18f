import type { PlainError } from '../../api/errors.js';
import type { ScriptStatus } from '../../api/types.js';

export interface AddressHelperSettings {
  scriptsDirectory: string | undefined;
  scriptTimeoutMs: number;
  notifyScript: string | undefined;
  addressesPath: string | undefined;
  /** Those by which the nodes reach each other. */
  ownAddresses: string[];
  /** Where the addresses that may be on the host are noted for the next run. */
  dataDir: string | undefined;
}

export type AddressHelperMethod =
  | 'start'
  | 'readAddresses'
  | 'watch'
  | 'cover'
  | 'take'
  | 'release'
  | 'announce'
  | 'advertise'
  | 'runEvent'
  | 'notify'
  | 'setScriptTimeout'
  | 'dropAll';

export interface ToAddressHelper {
  id: number;
  method: AddressHelperMethod;
  parameters: unknown[];
}

export type AddressHelperNotice =
  | { kind: 'links'; up: string[] }
  | { kind: 'lost'; address: string }
  | { kind: 'connections'; address: string; connections: string[] }
  | { kind: 'scripts'; event: string; scripts: ScriptStatus[] }
  | { kind: 'warning'; message: string };

export type FromAddressHelper =
  AddressHelperNotice | { kind: 'reply'; id: number; result?: unknown; error?: PlainError };
