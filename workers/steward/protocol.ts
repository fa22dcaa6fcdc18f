import type { PlainError } from '../../api/errors.js';
import type { ScriptStatus } from '../../api/types.js';
import type { Steward } from './steward.js';

export interface StewardSettings {
  scriptsDirectory: string | undefined;
  scriptTimeoutMs: number;
  notifyScript: string | undefined;
  addressesPath: string | undefined;
  /** Those by which the nodes reach each other. */
  ownAddresses: string[];
  /** Where the addresses that may be on the host are noted for the next run. */
  dataDir: string | undefined;
}

export type StewardMethod =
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

export type ParametersOf<Method extends StewardMethod> = Parameters<Steward[Method]>;
export type ResultOf<Method extends StewardMethod> = Awaited<ReturnType<Steward[Method]>>;

export interface ToSteward {
  id: number;
  method: StewardMethod;
  parameters: unknown[];
}

export type StewardNotice =
  | { kind: 'links'; up: string[] }
  | { kind: 'lost'; address: string }
  | { kind: 'connections'; address: string; connections: string[] }
  | { kind: 'scripts'; event: string; scripts: ScriptStatus[] }
  | { kind: 'warning'; message: string };

export type FromSteward = StewardNotice | { kind: 'reply'; id: number; result?: unknown; error?: PlainError };
