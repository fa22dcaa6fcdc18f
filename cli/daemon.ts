import { setTimeout as sleep } from 'node:timers/promises';
import { exitWithoutThreads, ffi } from '../net/libc.js';

const OUTPUT_WAIT_MS = 100;
/** How long a profile or a coverage report gets to be written. */
const REPORT_WAIT_MS = 5000;

function writesReportAtExit(): boolean {
  const flags = [...process.execArgv, process.env.NODE_OPTIONS ?? ''].join(' ');
  return process.env.NODE_V8_COVERAGE !== undefined || /--(cpu-|heap-)?prof/.test(flags);
}

/** Loads what the end needs. By then there may be no free descriptor, or an upgrade may have replaced the files. */
export function prepareDaemon(): void {
  ffi();
}

/** Ends the process with its exit code, whatever its other threads are doing. */
export async function endDaemon(): Promise<void> {
  const exit = (): never => exitWithoutThreads(Number(process.exitCode ?? 0));
  if (writesReportAtExit()) {
    setTimeout(exit, REPORT_WAIT_MS).unref();
    return;
  }
  const unsent = [process.stdout, process.stderr].filter((stream) => stream.writableLength > 0);
  const flushes = unsent.map((stream) => new Promise((resolve) => stream.write('', resolve)));
  await Promise.race([Promise.all(flushes), sleep(OUTPUT_WAIT_MS)]);
  exit();
}
