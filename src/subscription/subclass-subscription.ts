import { captureContext } from '../util/async-context';
import type { Listeners } from './listeners';
import { callSafely } from '../util/promises';
import type { SubscriptionHandle, Sink } from '../core/route';

/** The two methods that a subclass may override. */
export interface CallbackApi {
  subscribe(trigger: string, onMessage: (payload: unknown) => void, options?: unknown): Promise<number>;
  unsubscribe(id: number): unknown;
}

/** An iterator's subscription by way of a subclass's own `subscribe` and `unsubscribe`. */
export class SubclassSubscription implements SubscriptionHandle {
  readonly topics: string[];
  private id: number | undefined;
  private left = false;
  private readonly context = captureContext();

  constructor(
    private readonly api: CallbackApi,
    private readonly listeners: Listeners,
    trigger: unknown,
    options: unknown,
    private readonly sink: Sink,
  ) {
    const topic = String(trigger);
    const firstId = listeners.nextId;
    const wasOpen = !listeners.hub.closed;
    this.topics = [topic];
    const onMessage = (payload: unknown): void => {
      if (!this.left) sink.deliver({ payload, meta: listeners.current?.meta ?? { topic } });
    };
    Promise.resolve(api.subscribe(trigger as string, onMessage, options)).then(
      (id) => this.subscribed(id, firstId),
      (error: unknown) => {
        // Closing has already told the iterator, which goes on waiting.
        if (!this.left && !(wasOpen && listeners.hub.closed)) sink.fail(error);
      },
    );
  }

  get confirmed(): boolean {
    return this.id !== undefined;
  }

  leave(): void {
    if (this.left) return;
    this.left = true;
    if (this.id !== undefined) this.unsubscribe(this.id);
  }

  private subscribed(id: number, firstId: number): void {
    this.id = id;
    if (this.left) return this.unsubscribe(id);
    // An older id is one of the subclass's own making, and says nothing about our listener of that number.
    const listener = id >= firstId ? this.listeners.byId.get(id) : undefined;
    if (listener) listener.behind ??= this.sink;
    this.sink.confirm();
  }

  private unsubscribe(id: number): void {
    callSafely(
      () => this.context.runInAsyncScope(() => this.api.unsubscribe(id)),
      (error) => this.listeners.hub.reporter.error(error, this.topics[0]),
    );
  }
}
