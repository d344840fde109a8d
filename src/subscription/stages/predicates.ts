// `withFilter` and `until` judge the values that the consumer would get. They do so as a message arrives if they can, so
// that what is turned down takes no room in the queue and no turn of the throttle, and otherwise as it is read.
import { gapError } from '../../errors';
import { isThenable } from '../../util/promises';
import type { Pipeline } from '../pipeline';
import { FilterStage, type Predicate } from './filter';
import { Gap, type Message } from './stage';
import { Transform } from './transform';
import { type UntilSettings, UntilStage } from './until';

type ValuePredicate = (value: unknown) => unknown;

/** Adds the predicate of `withFilter`, which judges every value once. */
export function addPredicate(pipeline: Pipeline, passes: ValuePredicate): void {
  const { queue, filter, throttle, map, until, spec } = pipeline;
  const seesAll = throttle ? queue.size === 0 && !filter?.waiting : queue.unread === 0 && !map;
  // The last message of `until` may have been queued, which ends the filter's work.
  if (!seesAll || until?.isOver || pipeline.hasRewound || spec.replacesUnread)
    return judgeOnRead(pipeline, ({ payload }) => passes(payload));
  if (spec.initial) judgeOnRead(pipeline, ({ payload, initial }) => !initial || passes(payload));
  judgeOnArrival(pipeline, passes);
  for (const message of throttle?.keys.flush() ?? []) {
    queue.release(message);
    pipeline.add(message);
  }
}

/** Adds the stage of `until`. */
export function addUntil(pipeline: Pipeline, settings: UntilSettings): void {
  const until = new UntilStage(pipeline, settings);
  pipeline.setUntil(until);
  if (!pipeline.spec.replacesUnread) judgeOnArrival(pipeline, (value) => until.judgeArrived(value));
}

/** Has the filter also ask a predicate. An error of `map` ends the iterator, where one of the predicate skips the message. */
function judgeOnArrival(pipeline: Pipeline, passes: ValuePredicate): void {
  const { map, filter } = pipeline;
  const fail = (error: unknown): void => pipeline.failNow(error);
  const judgeMapped: Predicate = (_, meta, message) => {
    let value: unknown;
    try {
      value = map!.mapEarly(message, pipeline.throttle?.metaAhead(message) ?? meta);
    } catch (error) {
      return fail(error);
    }
    return isThenable(value) ? value.then(passes, fail) : passes(value);
  };
  const judge = map ? judgeMapped : passes;
  if (filter) filter.and(judge);
  else pipeline.filter = new FilterStage(pipeline, judge);
}

function judgeOnRead(pipeline: Pipeline, passes: (message: Message) => unknown): void {
  const decide = (message: Message, passed: unknown): Message | undefined => {
    if (passed) return message;
    if (!message.initial) pipeline.filtered++;
    pipeline.tracker?.pass(message);
    return undefined;
  };
  const fail = ({ meta, position, initial }: Message, error: unknown): undefined => {
    if (!initial) pipeline.filtered++;
    pipeline.report(error, meta.topic || undefined);
    if (position) noteSkippedRead(pipeline);
  };
  const stage = new Transform(pipeline, (message) => {
    try {
      const verdict = passes(message);
      if (!isThenable(verdict)) return decide(message, verdict);
      return Promise.resolve(verdict).then(
        (passed) => decide(message, passed),
        (error: unknown) => fail(message, error),
      );
    } catch (error) {
      return fail(message, error);
    }
  });
  pipeline.addValueFilter(stage);
}

/** A predicate has thrown over the durable message that was read last, so the subscriber won't get every message. */
export function noteSkippedRead(pipeline: Pipeline): void {
  const { spec, queue, tracker } = pipeline;
  if (spec.onSkip === 'error') return pipeline.failNow(gapError());
  const gap = new Gap('gap', spec.onSkip === 'initial');
  if (queue.isClosed || !(tracker || gap.reloads)) return;
  queue.unshift(gap);
  queue.charge(gap);
}
