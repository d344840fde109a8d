// Consumers that read from a backlog run as one chain of microtasks, during which no timer fires and no socket
// is read. They ask here whether the event loop is owed a turn. There is one loop, so there is one pacer.
import { Queue } from './queue';
import { afterTurn, now } from './timers';

const SLICE_MS = 5;
const STEPS_PER_CLOCK_READING = 32;
/** Reading the clock costs as much as a cheap step, so it is read less often while the readings come this close. */
const CHEAP_MS = 0.1;
const CHEAP_STEPS_PER_CLOCK_READING = 128;
const RESUMED_PER_TURN = 256;
const WOKEN_PER_TURN = 512;
const PASSES_PER_TURN = 32;

/** Work that stood back for the event loop. */
export interface Resumable {
  resume(): void;
}

const parked = new Queue<Resumable>();
let steps = STEPS_PER_CLOCK_READING;
let woken = 0;
let passes = 0;
let sliceStart: number | undefined;
let lastReading = 0;

/** Counts one step of work. True when the caller should `park` instead of taking it. */
export function mustYield(): boolean {
  return --steps <= 0 && sliceIsOver();
}

/**
 * The same for one of many consumers that wake together. What each goes on to do comes only after all have passed
 * here, too late for the clock to show, so their number is bounded as well.
 */
export function mustYieldOnWaking(): boolean {
  if (++woken === STEPS_PER_CLOCK_READING && sliceStart === undefined) startSlice();
  return woken > WOKEN_PER_TURN || mustYield();
}

/** Lets a few go on that were told to yield. */
export function claimYieldExemption(): boolean {
  return ++passes <= PASSES_PER_TURN;
}

/** Resumes `work` on a later turn of the event loop, after all that were parked before it. */
export function park(work: Resumable): void {
  parked.push(work);
  if (sliceStart === undefined) startSlice();
}

function sliceIsOver(): boolean {
  if (sliceStart === undefined) startSlice();
  const time = now();
  if (time - sliceStart! > SLICE_MS) return true;
  steps = time - lastReading < CHEAP_MS ? CHEAP_STEPS_PER_CLOCK_READING : STEPS_PER_CLOCK_READING;
  lastReading = time;
  return false;
}

function startSlice(): void {
  sliceStart = now();
  afterTurn(endSlice);
}

function endSlice(): void {
  sliceStart = undefined;
  woken = passes = 0;
  steps = STEPS_PER_CLOCK_READING;
  if (parked.size === 0) return;
  startSlice();
  for (let count = Math.min(parked.size, RESUMED_PER_TURN); count > 0; count--) parked.shift()!.resume();
}
