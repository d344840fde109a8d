import { mustYield, park, type Resumable } from '../../util/time-slicing';
import type { StageHost } from './host';
import { type Envelope, Gap, type Message, type Stage, type Upstream } from './stage';

/** Gives what to pass on for a message, or nothing to leave it out. If it throws or rejects, the iterator ends. */
type Transformer = (message: Message) => Message | undefined | Promise<Message | undefined>;

/** A stage that puts each message through a function, one at a time. Gaps keep their place. */
export class Transform implements Stage, Resumable {
  upstream!: Upstream;
  isBusy = false;
  /** The message whose step is async. It counts as unread until its outcome has been taken. */
  private held: Message | undefined = undefined;
  private outcome: Message | undefined = undefined;

  constructor(
    private readonly host: StageHost,
    private readonly step: Transformer,
  ) {}

  take(): Envelope | undefined {
    while (!this.isBusy) {
      const { outcome } = this;
      this.release();
      const envelope = outcome ?? this.upstream.take();
      if (outcome || envelope === undefined || envelope instanceof Gap) return envelope;
      this.isBusy = true;
      envelope.settle?.();
      const answer = this.step(envelope);
      if (answer instanceof Promise) return this.await(envelope, answer);
      this.isBusy = false;
      if (answer !== undefined || this.host.queue.isClosed) return answer;
      if (!mustYield()) continue;
      park(this);
      break;
    }
    return undefined;
  }

  resume(): void {
    this.host.flow();
  }

  close(): void {
    this.release();
  }

  private release(): void {
    if (this.held) this.host.queue.release(this.held);
    this.held = this.outcome = undefined;
  }

  private await(message: Message, answer: Promise<Message | undefined>): undefined {
    const { host } = this;
    if (!host.queue.isClosed) host.queue.charge((this.held = message));
    answer.then(
      (outcome) => {
        if (!this.held) return;
        this.outcome = outcome;
        this.isBusy = false;
        host.flow();
      },
      (error: unknown) => this.held && host.failNow(error),
    );
  }
}
