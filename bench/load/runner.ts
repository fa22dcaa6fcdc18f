import { messageOf } from '../../api/errors.js';
import { MissingPeer } from '../peers/programs.js';
import { withScope } from '../scope.js';
import type { Progress } from '../settings.js';
import type { LoadResult } from './result.js';
import { type System, SYSTEMS } from './servers.js';
import { type Measured, Session } from './session.js';
import type { LoadSettings } from './settings.js';

export interface Findings {
  measured: Measured[];
  missing: LoadResult['missing'];
  /** The versions of the peers that ran, and of their clients. */
  peerVersions: string[];
  /** A system broke down, a request failed, or counters are wrong. */
  hasFailed: boolean;
}

/** The closed loop, where a peak is needed; then each rate; then the failover. */
function measureSystem(system: System, settings: LoadSettings, all: Measured[], progress: Progress): Promise<void> {
  return withScope(async (scope) => {
    progress(`${system.name}: starting`);
    const servers = await system.start(scope, settings);
    const inSession = (failover: boolean, body: (session: Session) => Promise<unknown>): Promise<void> =>
      withScope(async (inner) => {
        const session = new Session(inner, system.name, servers, settings, progress);
        await session.open(failover);
        await body(session);
      });

    const offered: number[] = [];
    await inSession(false, async (session) => {
      const needsPeak = settings.rates.length === 0 || settings.rates.some((rate) => 'shareOfPeak' in rate);
      if (needsPeak) all.push(await session.measure(null, 0));
      for (const rate of settings.rates) {
        // mainz runs first, so the first peak is its own and the last is this system's.
        const peaks = all.filter(({ run }) => run.mode === 'closed').map(({ run }) => run.achievedPerSecond);
        const ceiling = system === SYSTEMS.mainz ? Infinity : peaks[peaks.length - 1];
        const exact = 'perSecond' in rate ? rate.perSecond : Math.min(rate.shareOfPeak * peaks[0], ceiling);
        const perSecond = Math.max(1, Math.round(exact));
        all.push(await session.measure(perSecond, offered.push(perSecond)));
      }
    });
    if (!settings.failover || servers.leader === undefined) return;
    const lowest = offered.length === 0 ? null : Math.min(...offered);
    await inSession(true, async (session) => all.push(await session.measure(lowest, 0)));
  });
}

/** One system at a time, so that each has the machine to itself. */
export async function runLoad(settings: LoadSettings, progress: Progress): Promise<Findings> {
  const findings: Findings = { measured: [], missing: [], peerVersions: [], hasFailed: false };
  for (const system of [SYSTEMS.mainz, ...settings.peers.map((peer) => SYSTEMS[peer])]) {
    try {
      await measureSystem(system, settings, findings.measured, progress);
      if (system.describe) findings.peerVersions.push(await system.describe());
    } catch (error) {
      // Without a run of ours there is nothing to hold a peer against.
      if (findings.measured.length === 0) throw error;
      const isMissing = error instanceof MissingPeer;
      findings.missing.push({ system: system.name, reason: (isMissing ? '' : 'it failed: ') + messageOf(error) });
      findings.hasFailed ||= !isMissing;
    }
  }
  // A killed node is meant to take the requests under way with it, except in a replicated database.
  findings.hasFailed ||= findings.measured.some(
    ({ run }) => run.check.wrongCounters > 0 || (run.errors > 0 && (!run.failover || settings.replicated)),
  );
  return findings;
}
