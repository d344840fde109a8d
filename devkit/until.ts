import { setTimeout as sleep } from 'node:timers/promises';

/** Polls `condition` until it is truthy and resolves its value. A condition that throws fails the wait. */
export async function until<T>(
  condition: () => T | Promise<T>,
  what = String(condition),
  timeoutMs = 10_000,
): Promise<NonNullable<T>> {
  // The error is made here, so that its stack points at the caller and not at a timer.
  const timedOut = new Error(`Timed out after ${timeoutMs} ms waiting for ${what}`);
  let timer: NodeJS.Timeout | undefined;
  const deadline = new Promise<never>((_, reject) => {
    timer = setTimeout(reject, timeoutMs, timedOut);
  });
  try {
    // A condition may open connections, so a long wait, such as for a failover, asks less and less often.
    for (let pause = 1; ; pause = Math.min(pause < 16 ? pause * 2 : pause * 1.1, 100)) {
      const value = await Promise.race([deadline, condition()]);
      if (value) return value;
      await sleep(pause);
    }
  } finally {
    clearTimeout(timer);
  }
}
