import { startInterval, stopTimer, type Timer } from '../../util/timers';
import type { Delivery } from '../delivery';
import type { Hub } from '../hub';
import { InternalTopic } from '../internal-topic';
import type { RouteSink } from '../sink';
import { answerTopic, decodeQuestion, encodeAnswer, type Question, QUESTION_TOPIC } from './messages';
import { LEASE_MS, type ServerRoster } from './roster';
import { survey } from './survey';

/** A question that comes while this many are being answered gets no answer. */
const MAX_QUESTIONS = 16;

/** Answers the questions of other engines, and keeps its own engine on the roster until that is closed. */
export class Responder implements RouteSink {
  private readonly timer: Timer;
  private isSubscribed = false;
  private renewals = 0;
  private answering = 0;

  constructor(
    private readonly hub: Hub,
    private readonly server: string,
    private readonly roster: ServerRoster | undefined,
  ) {
    hub.unattached.add(this);
    this.timer = startInterval(() => (this.isSubscribed ? this.renew() : this.subscribe()), LEASE_MS / 3);
    this.timer.unref();
    this.subscribe();
  }

  deliver({ payload }: Delivery): void {
    const question = decodeQuestion(payload as string);
    if (question && this.answering < MAX_QUESTIONS) void this.answer(question);
  }

  confirm(): void {
    this.renew();
  }

  /** Redis may have restarted without its data. */
  gap(): void {
    this.renew();
  }

  /** The hub has reported the refusal. The server still enrols, so that an asker sees that it is missing. */
  fail(): void {
    this.isSubscribed = false;
    this.renew();
  }

  close(): void {
    this.hub.unattached.delete(this);
    stopTimer(this.timer);
    if (this.renewals > 0) this.roster?.leave();
  }

  private subscribe(): void {
    this.isSubscribed = true;
    new InternalTopic(this.hub, QUESTION_TOPIC).subscribe(this);
  }

  private renew(): void {
    const renewal = ++this.renewals;
    const isWanted = (): boolean => renewal === this.renewals && !this.hub.closed;
    this.roster?.renew(isWanted).catch((error: unknown) => isWanted() && this.hub.reporter.error(error));
  }

  private async answer(question: Question): Promise<void> {
    const { hub, server } = this;
    this.answering++;
    try {
      const text = encodeAnswer({ server, ...(await survey(hub, question)) }, hub.limits.maxMessageBytes);
      await new InternalTopic(hub, answerTopic(question.id)).publish(text, { reportsFailure: false });
    } catch (error) {
      if (!hub.closed) hub.reporter.error(error);
    }
    this.answering--;
  }
}
