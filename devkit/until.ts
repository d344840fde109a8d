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
    for (let pause = 1; ; pause = Math.min(pause * 2, 25)) {
      const value = await Promise.race([deadline, condition()]);
      if (value) return value;
      await sleep(pause);
    }
  } finally {
    clearTimeout(timer);
  }
}
