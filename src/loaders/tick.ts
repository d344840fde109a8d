import { microtask, nextTick } from '../util/timers';

let tick = 0;
let endCallbacks: (() => void)[] | undefined;

/**
 * Returns the number of the current tick, which is the period in which DataLoader gathers one batch. `onEnd` is
 * called when it ends. That is just before the batch is sent, because the end is scheduled in the same way, but
 * earlier.
 */
export function currentTick(onEnd?: () => void): number {
  if (!endCallbacks) {
    endCallbacks = [];
    microtask(() => nextTick(end));
  }
  if (onEnd) endCallbacks.push(onEnd);
  return tick;
}

function end(): void {
  const tasks = endCallbacks!;
  endCallbacks = undefined;
  tick++;
  for (const task of tasks) task();
}
