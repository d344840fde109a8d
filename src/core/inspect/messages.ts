// What engines send each other for `inspect`. src/FORMATS.md specifies it. The format's version is in the topics' names.
import { isObject } from '../../util/check';
import { INTERNAL_TOPIC_PREFIX } from '../reserved-names';
import type { Findings, SurveyQuery } from './survey';

export const QUESTION_TOPIC = `${INTERNAL_TOPIC_PREFIX}inspect:1`;
const MAX_ANSWER_BYTES = 256 * 1024;

export interface Question extends SurveyQuery {
  readonly id: string;
}

export interface Answer extends Findings {
  readonly server: string;
}

/** Each question has its own topic for answers, so that only its asker gets them. */
export function answerTopic(id: string): string {
  return `${QUESTION_TOPIC}:${id}`;
}

/** Leaves out subscriptions until the text fits. */
export function encodeAnswer(answer: Answer, maxBytes: number): string {
  const text = JSON.stringify(answer);
  const { subscriptions } = answer;
  const fits = Buffer.byteLength(text) <= Math.min(maxBytes, MAX_ANSWER_BYTES);
  if (fits || subscriptions.length === 0) return text;
  const half = subscriptions.slice(0, subscriptions.length >> 1);
  return encodeAnswer({ ...answer, subscriptions: half }, maxBytes);
}

/** Gives nothing for any other text. */
export function decodeQuestion(text: string): Question | undefined {
  const { id, tag, topic } = parse(text);
  if (typeof id !== 'string' || !/^\w{1,64}$/.test(id)) return undefined;
  return isOptionalText(tag) && isOptionalText(topic) ? { id, tag, topic } : undefined;
}

/** Gives nothing for any other text. */
export function decodeAnswer(text: string): Answer | undefined {
  const { server, matched, subscriptions } = parse(text);
  if (typeof server !== 'string' || typeof matched !== 'number' || !Array.isArray(subscriptions))
    return undefined;
  return { server, matched, subscriptions: subscriptions as Answer['subscriptions'] };
}

function isOptionalText(value: unknown): value is string | undefined {
  return value === undefined || typeof value === 'string';
}

function parse(text: string): Record<string, unknown> {
  try {
    const value: unknown = JSON.parse(text);
    return isObject(value) ? value : {};
  } catch {
    return {};
  }
}
