import { withResume } from 'graphql-redis-pubsub/client';
import { createClient } from 'graphql-ws/client';
import { request } from './request.js';

const RETRY_MS = 500;

const JOIN = 'mutation { join(room: "page") }';
const MESSAGE_SENT = 'subscription { messageSent(room: "page") { id author text via } }';
const PRESENT = 'subscription { present(room: "page") { name } }';
const TYPING_CHANGED = 'subscription { typingChanged(room: "page") { user isTyping } }';
const MESSAGES = '{ messages(room: "page") { id author text via } }';
const NEWEST = '{ messages(room: "page", last: 1) { id } }';

/**
 * Keeps a pane up to date through any number of reconnects. It subscribes once for each `join`, and never sees a cursor.
 * It returns the functions behind the pane's button.
 */
export function followRoom(connection, { list, presence, typing, showState, showNote, showError }) {
  /** While the user keeps the pane offline, this is a promise, which `endDrop` resolves. */
  let dropped;
  let endDrop;
  /** It is undefined until the first attempt to connect has ended. */
  let isOnline;
  let isRemoved = false;
  let hasLoaded = false;
  /** Set from a reconnect until the pane has every message that was sent before it. */
  let catchUp;
  /** The functions that end the running subscriptions. */
  const unsubscribes = [];

  const client = createClient({
    ...connection,
    // A lazy client would close its socket when a removal ends its subscriptions.
    lazy: false,
    retryAttempts: Infinity,
    shouldRetry: () => true,
    retryWait,
  });
  const resumingClient = withResume(client, {
    // The subscription is live, so no message can fall between this query and the first result.
    onReady: () => load().catch(fail),
    // The missed messages can't be replayed, but the database has them.
    onGap: (_, reason) => refetch(reason).catch(fail),
  });

  async function join() {
    isRemoved = false;
    update();
    await request(client, JOIN);
    subscribe(resumingClient, MESSAGE_SENT, ({ messageSent }) => {
      const line = list.add(messageSent);
      if (line) catchUp?.lines.set(messageSent.id, line);
      update();
    });
    // Only messages are worth resuming. The rest use the same socket without `withResume`, and so cause no `onGap`.
    subscribe(client, TYPING_CHANGED, ({ typingChanged }) => typing.show(typingChanged));
    if (presence) subscribe(client, PRESENT, ({ present }) => presence.show(present));
  }

  function subscribe(through, query, onData) {
    const sink = {
      next: ({ data, errors }) => (errors ? fail(errors[0]) : onData(data)),
      error: (error) => fail(error[0] ?? error),
      complete() {},
    };
    unsubscribes.push(through.subscribe({ query }, sink));
  }

  /** A removed user's subscriptions end with REVOKED, and their queries are FORBIDDEN. */
  function fail(error) {
    if (!['REVOKED', 'FORBIDDEN'].includes(error.extensions?.code)) return showError(error);
    isRemoved = true;
    hasLoaded = false;
    for (const unsubscribe of unsubscribes.splice(0)) unsubscribe();
    clearLiveState();
  }

  /** Takes down what the pane can't know while it isn't subscribed. */
  function clearLiveState() {
    catchUp = undefined;
    presence?.clear();
    typing.clear();
    showNote('');
    update();
  }

  async function load() {
    for (const message of (await request(client, MESSAGES)).messages) list.add(message);
    hasLoaded = true;
    update();
  }

  async function refetch(reason) {
    for (const message of (await request(client, MESSAGES)).messages) {
      const line = list.add(message);
      if (line) list.mark(line, 'refetched');
    }
    showNote(`Replay wasn’t possible (${reason}), so the pane refetched.`);
    update();
  }

  // Resuming needs nothing below. It only shows the state of the connection, and lets the user cut it.

  client.on('closed', () => {
    isOnline = false;
    clearLiveState();
  });
  client.on('connected', () => {
    isOnline = true;
    if (hasLoaded) void startCatchingUp().catch(fail);
    update();
  });

  /** Replayed results look like live ones, so the pane asks which message it must reach to have caught up. */
  async function startCatchingUp() {
    const attempt = (catchUp = { targetId: Infinity, lines: new Map() });
    const { messages } = await request(client, NEWEST);
    attempt.targetId = messages[0]?.id ?? 0;
    update();
  }

  function update() {
    if (catchUp && list.newestId() >= catchUp.targetId) {
      for (const [id, line] of catchUp.lines) if (id <= catchUp.targetId) list.mark(line, 'replayed');
      catchUp = undefined;
    }
    if (isRemoved) showState('removed');
    else if (isOnline === false) showState('offline');
    else if (!hasLoaded) showState('connecting');
    else showState(catchUp ? 'catching up' : 'live');
  }

  async function retryWait() {
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
    while (dropped) await dropped;
  }

  return {
    join: () => void join().catch(showError),
    drop() {
      dropped = new Promise((resolve) => (endDrop = resolve));
      client.terminate();
    },
    restore() {
      endDrop();
      dropped = undefined;
    },
  };
}
