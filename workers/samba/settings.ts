import type { CtdbConfiguration } from '../../net/samba/configuration.js';

export interface SambaSettings extends CtdbConfiguration {
  pnn: number;
  /** A node whose link has closed and whose port refuses connections is excluded without waiting for its lease. */
  trustsRefusal: boolean;
  startedAtMs: number;
}

/** CTDB's levels: 0 ERROR, 1 WARNING, 3 NOTICE, 5 INFO, 10 DEBUG. */
export function logLevelOf(ctdbLevel: number): 'error' | 'warn' | 'info' | 'debug' {
  return ctdbLevel <= 0 ? 'error' : ctdbLevel <= 1 ? 'warn' : ctdbLevel < 10 ? 'info' : 'debug';
}
