import { microtask, nextTick } from '../util/timers';

let tick = 0;
let atEnd: (() => void)[] | undefined;

/**
 * Numbers the stretch in which DataLoader gathers one batch. It ends just before that batch is sent, since the end
 * is scheduled in the same way as the batch, and earlier.
 */
export function currentTick(onEnd?: () => void): number {
  if (!atEnd) {
    atEnd = [];
    microtask(() => nextTick(end));
  }
  if (onEnd) atEnd.push(onEnd);
  return tick;
}

function end(): void {
  const tasks = atEnd!;
  atEnd = undefined;
  tick++;
  for (const task of tasks) task();
}
