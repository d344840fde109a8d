import type { Result } from './transport.js';

/** Watches one connection after another for silence. */
interface Watchdog {
  /** Watches a new connection, which should be heard from every `heartbeat` ms. With `false`, it watches nothing. */
  start(heartbeat: number | false): void;
  /** Notes a sign of life, with the result that came, if there was one. */
  heard(result?: Result | null): void;
  stop(): void;
}

/**
 * Silence is counted in ticks, and not on the clock. A tab that was throttled or asleep has then had several turns to
 * read what came meanwhile, before its connection is given up.
 */
const TICKS_PER_HEARTBEAT = 4;
/** A message that the server has announced as large may come this slowly, which is 64 kbit/s. */
const SLOWEST_BYTES_PER_MS = 8;
const MAX_PATIENCE = 16;

/**
 * Calls `onQuiet` after one heartbeat without a sign of life, and `onSilent` after two.
 *
 * Neither client shows a message before it is whole, so a long one looks like silence unless the server announces it.
 * So does a server that is slow to answer. Each silent connection therefore doubles the patience with the next.
 */
export function createWatchdog(onSilent: () => void, onQuiet?: () => void): Watchdog {
  let timer: ReturnType<typeof setInterval> | undefined;
  let tickMs = 0;
  let patience = 1;
  /** Ticks since the connection began, and since its last sign of life. */
  let age = 0;
  let quiet = 0;
  /** The ticks that an announced message may take. */
  let allowance = 0;
  let wasHeard = false;
  /** Whether the last connection that was given up had never answered. Any answer then ends the need for patience. */
  let awaitsAnswer = false;

  const stop = (): void => clearInterval(timer);
  const limit = (): number => (2 * TICKS_PER_HEARTBEAT + allowance) * patience;
  function tick(): void {
    age++;
    if (++quiet === TICKS_PER_HEARTBEAT) onQuiet?.();
    if (quiet < limit()) return;
    awaitsAnswer = !wasHeard;
    patience = Math.min(2 * patience, MAX_PATIENCE);
    stop();
    onSilent();
  }

  return {
    start(heartbeat) {
      stop();
      age = quiet = allowance = 0;
      wasHeard = false;
      if (heartbeat) timer = setInterval(tick, (tickMs = heartbeat / TICKS_PER_HEARTBEAT));
    },
    heard(result) {
      if (awaitsAnswer || age > limit()) patience = 1;
      allowance = (result?.extensions?.resume?.large ?? 0) / SLOWEST_BYTES_PER_MS / tickMs;
      quiet = 0;
      wasHeard = true;
    },
    stop,
  };
}
