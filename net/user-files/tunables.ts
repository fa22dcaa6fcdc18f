import { readLines, settingLines } from './text-file.js';

/** The names and defaults that the ctdb tool expects to be listed. docs/reference/samba.md says which have an effect. */
// prettier-ignore
export const TUNABLE_DEFAULTS = {
  SeqnumInterval: 1000, ControlTimeout: 60, TraverseTimeout: 20, KeepaliveInterval: 5, KeepaliveLimit: 5,
  RecoverTimeout: 30, RecoverInterval: 1, ElectionTimeout: 3, TakeoverTimeout: 9, MonitorInterval: 15,
  TickleUpdateInterval: 20, EventScriptTimeout: 30, MonitorTimeoutCount: 20, RecoveryGracePeriod: 120,
  RecoveryBanPeriod: 300, DatabaseHashSize: 100001, DatabaseMaxDead: 5, RerecoveryTimeout: 10, EnableBans: 1,
  NoIPFailback: 0, VerboseMemoryNames: 0, RecdPingTimeout: 60, RecdFailCount: 10, LogLatencyMs: 0,
  RecLockLatencyMs: 1000, RecoveryDropAllIPs: 120, VacuumInterval: 10, VacuumMaxRunTime: 120, RepackLimit: 10000,
  VacuumFastPathCount: 60, MaxQueueDropMsg: 1000000, AllowUnhealthyDBRead: 0, StatHistoryInterval: 1,
  DeferredAttachTO: 120, AllowClientDBAttach: 1, FetchCollapse: 1, HopcountMakeSticky: 50, StickyDuration: 600,
  StickyPindown: 200, NoIPTakeover: 0, DBRecordCountWarn: 100000, DBRecordSizeWarn: 10000000, DBSizeWarn: 100000000,
  PullDBPreallocation: 10485760, LockProcessesPerDB: 200, RecBufferSizeLimit: 1000000, QueueBufferSize: 1024,
  IPAllocAlgorithm: 2, AllowMixedVersions: 0,
};

export type Tunables = typeof TUNABLE_DEFAULTS;

export function tunableNamed(name: string): keyof Tunables | undefined {
  return (Object.keys(TUNABLE_DEFAULTS) as (keyof Tunables)[]).find(
    (known) => known.toLowerCase() === name.toLowerCase(),
  );
}

/** Only those that the files set. An unknown name is a warning, since ctdbd starts with it too. */
export function readTunables(paths: string[], warnings: string[]): Partial<Tunables> {
  const tunables: Partial<Tunables> = {};
  for (const { text, where, mistake } of paths.flatMap((path) => settingLines(readLines(path) ?? []))) {
    const [, name, digits] = /^(\w+)\s*=\s*(0x[\da-f]+|\d+)$/i.exec(text) ?? [];
    // As C reads it: a leading zero means octal.
    const value = Number(/^0\d/.test(digits) ? `0o${digits}` : digits);
    if (!(value < 2 ** 32)) throw mistake(`${JSON.stringify(text)} is not a setting`, 'write Name = number');
    const known = tunableNamed(name);
    if (known === undefined) warnings.push(`${where}: there is no tunable ${name}, so it is ignored`);
    else tunables[known] = value;
  }
  return tunables;
}
