// The library schedules all of its own work through this module, for two reasons. Each task runs outside any
// request's async context. Each also runs in real time, so under an application's fake timers our promises still
// resolve, and advancing those timers doesn't make a healthy connection look silent.
import { performance } from 'node:perf_hooks';
import * as nodeTimers from 'node:timers';
import { withoutContext } from './async-context';

/** A running timeout or interval. */
export type Timer = NodeJS.Timeout;

/**
 * The real function behind a fake that was installed before this module was loaded. Jest and Vitest both use
 * `@sinonjs/fake-timers`, whose fakes have a `clock` that keeps the originals under private names.
 * Jest's legacy fakes are mock functions that keep no original, and `resetMocks` turns them into no-ops.
 */
function realTimerFunction<Original extends object>(
  current: Original,
  name: string,
  fallback = current,
): Original {
  if ('_isMockFunction' in current) return fallback;
  const { clock } = current as { clock?: Record<string, unknown> };
  if (clock === undefined) return current;
  const original = clock[`_${name}`];
  return typeof original === 'function' ? (original as Original) : fallback;
}

// These come from `node:timers` rather than from the globals, which jsdom replaces and Jest fakes.
const setTimeout = realTimerFunction(nodeTimers.setTimeout, 'setTimeout');
const setInterval = realTimerFunction(nodeTimers.setInterval, 'setInterval');
const setImmediate = realTimerFunction(nodeTimers.setImmediate, 'setImmediate');
const clearTimeout = realTimerFunction(nodeTimers.clearTimeout, 'clearTimeout');
const processNextTick = realTimerFunction<(task: () => void) => void>(
  // oxlint-disable-next-line typescript/unbound-method -- it doesn't use `this`
  process.nextTick,
  'nextTick',
  microtask,
);

/** The time in ms on a clock that never goes back. */
export const now: () => number = performance.now.bind(performance);

/** Runs `task` behind the promise callbacks that are already due. Unlike the others, it keeps the async context. */
export function microtask(task: () => void): void {
  void Promise.resolve().then(task);
}

/** Runs `task` at the end of this tick, as `process.nextTick` does. */
export function nextTick(task: () => void): void {
  withoutContext(processNextTick, task);
}

/**
 * Runs `task` after the I/O callbacks of this turn of the event loop and their microtasks, as `setImmediate` does.
 */
export function afterTurn(task: () => void): void {
  withoutContext(() => setImmediate(task));
}

/** Returns a function that has `schedule` run `task`, unless a run is already waiting. */
export function coalesced(schedule: (task: () => void) => void, task: () => void): () => void {
  let isWaiting = false;
  const run = (): void => {
    isWaiting = false;
    task();
  };
  return () => {
    if (isWaiting) return;
    isWaiting = true;
    schedule(run);
  };
}

/** Runs `task` once, after `ms`. */
export function startTimeout(task: () => void, ms: number): Timer {
  return withoutContext(() => setTimeout(task, ms));
}

/** Runs `task` every `ms`. */
export function startInterval(task: () => void, ms: number): Timer {
  return withoutContext(() => setInterval(task, ms));
}

/** Stops a timeout or an interval. */
export function stopTimer(timer: Timer | undefined): void {
  clearTimeout(timer);
}

/**
 * Runs `task` after `ms` on the application's clock, which its tests may fake. This is for times that are part of the
 * application's own logic, such as when stored data expires. It returns a function that cancels the task.
 */
export function startApplicationTimeout(task: () => void, ms: number, keepsProcessAlive = false): () => void {
  const { setTimeout: start, clearTimeout: stop } = globalThis;
  const timer = withoutContext(() => start(task, ms));
  // Under jsdom a timer is a number.
  if (!keepsProcessAlive) (timer as Partial<Timer>).unref?.();
  return () => stop(timer);
}

/** An alarm looks at the clock this often, because timers don't notice if the clock is set or the machine sleeps. */
const ALARM_STEP_MS = 60_000;

/** Runs `task` at a time on the application's clock, however far ahead. It returns a function that cancels the task. */
export function startApplicationAlarm(task: () => void, time: number): () => void {
  let cancel: () => void;
  function wait(remaining: number): void {
    const step = Math.min(remaining, ALARM_STEP_MS);
    cancel = startApplicationTimeout(() => {
      // The steps are counted too, for tests that fake the timers but not `Date`.
      const left = Math.min(remaining - step, time - Date.now());
      if (left > 0) wait(left);
      else task();
    }, step);
  }
  wait(time - Date.now());
  return () => cancel();
}
