import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

const GRACE_MS = 1000;
const POLL_MS = 20;

/** Sends SIGTERM to a process and its descendants, and SIGKILL to those that remain a second later. */
export async function terminateTree(rootPid: number): Promise<void> {
  const endsAtMs = performance.now() + GRACE_MS;
  // The set is carried along, because a process whose parent has ended can no longer be found from the root.
  let pids = livingFamily([rootPid]);
  for (const pid of pids) send(pid, 'SIGTERM');
  while (pids.length > 0 && performance.now() < endsAtMs) {
    await sleep(POLL_MS);
    pids = livingFamily(pids);
  }
  for (const pid of pids) send(pid, 'SIGKILL');
}

/** Kills the leader of a process group at once, with that group and with descendants that have left it. */
export function killTree(leaderPid: number): void {
  send(-leaderPid, 'SIGSTOP');
  for (const pid of [...livingFamily([leaderPid]), -leaderPid]) send(pid, 'SIGKILL');
}

/** Those of `pids` that still run, and their descendants where /proc tells of them. Parents come first. */
function livingFamily(pids: readonly number[]): number[] {
  if (!existsSync('/proc/self/stat')) return pids.filter((pid) => send(pid, 0));
  const parents = livingProcesses();
  const family = new Set(pids.filter((pid) => parents.has(pid)));
  for (const member of family) {
    for (const [pid, parent] of parents) if (parent === member) family.add(pid);
  }
  return [...family];
}

/** Maps each process to its parent. */
function livingProcesses(): Map<number, number> {
  const parents = new Map<number, number>();
  for (const pid of readdirSync('/proc').filter((name) => /^\d+$/.test(name))) {
    let stat: string;
    try {
      stat = readFileSync(`/proc/${pid}/stat`, 'latin1');
    } catch {
      continue; // It has just ended.
    }
    const [state, parent] = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
    if (state !== 'Z') parents.set(Number(pid), Number(parent));
  }
  return parents;
}

function send(pid: number, signal: NodeJS.Signals | 0): boolean {
  try {
    return process.kill(pid, signal);
  } catch {
    return false; // It has ended, or belongs to another user.
  }
}
