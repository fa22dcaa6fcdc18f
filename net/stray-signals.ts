/**
 * For a daemon and each of its helper processes. Log rotation and a closed terminal send these signals. By default
 * SIGHUP ends the process, and SIGUSR1 opens Node's debugger, which asks for no secret.
 */
export function ignoreStraySignals(): void {
  for (const signal of ['SIGHUP', 'SIGUSR1']) process.on(signal, () => {});
}
