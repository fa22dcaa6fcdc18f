/** The system's monotonic clock, which all processes share. */
export function nowUs(): number {
  return Number(process.hrtime.bigint()) / 1000;
}

/** Resolves with `undefined` if `work` takes longer. The work goes on; its outcome is then ignored. */
export async function within<T>(timeoutMs: number, work: Promise<T>): Promise<T | undefined> {
  let timer: NodeJS.Timeout | undefined;
  const expiry = new Promise<undefined>((resolve) => {
    timer = setTimeout(() => resolve(undefined), timeoutMs);
  });
  try {
    return await Promise.race([work, expiry]);
  } finally {
    clearTimeout(timer);
  }
}
