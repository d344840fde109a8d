import { withResume } from 'graphql-redis-pubsub/client';
import { createClient } from 'graphql-ws/client';
import { request } from './request.js';

const RETRY_MS = 500;

const MESSAGE_SENT = 'subscription { messageSent(room: "page") { id text via } }';
const MESSAGES = '{ messages(room: "page") { id text via } }';
const NEWEST = '{ messages(room: "page", last: 1) { id } }';

/**
 * Keeps a list of messages up to date through any number of reconnects. It subscribes once and never sees a cursor.
 * It returns the two functions behind the pane's button.
 */
export function followRoom(url, list, { showState, showNote, showError }) {
  /** While the user keeps the pane offline, this is a promise, which `endDrop` resolves. */
  let dropped;
  let endDrop;
  let isOnline = false;
  let hasLoaded = false;
  /** Set from a reconnect until the pane has every message that was sent before it. */
  let catchUp;

  const client = withResume(
    createClient({ url, retryAttempts: Infinity, shouldRetry: () => true, retryWait }),
    {
      // The subscription is live, so no message can fall between this query and the first result.
      onReady: () => load().catch(showError),
      // The missed messages can't be replayed, but the database has them.
      onGap: (_, reason) => refetch(reason).catch(showError),
    },
  );

  client.subscribe(
    { query: MESSAGE_SENT },
    {
      next({ data, errors }) {
        if (errors) return showError(errors[0]);
        const line = list.add(data.messageSent);
        if (line) catchUp?.lines.set(data.messageSent.id, line);
        update();
      },
      error: (error) => showError(error[0] ?? error),
      complete() {},
    },
  );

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
    catchUp = undefined;
    showNote('');
    update();
  });
  client.on('connected', () => {
    isOnline = true;
    if (hasLoaded) void startCatchingUp().catch(showError);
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
    if (!isOnline) showState('offline');
    else if (!hasLoaded) showState('connecting');
    else showState(catchUp ? 'catching up' : 'live');
  }

  async function retryWait() {
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
    while (dropped) await dropped;
  }

  return {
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
