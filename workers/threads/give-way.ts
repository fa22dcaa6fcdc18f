import { libc } from '../../net/libc.js';

/** Lets any other thread that is ready have this core first. It returns at once if there is none. */
export function giveWay(): void {
  if (process.platform === 'linux') libc('int sched_yield()')();
}
