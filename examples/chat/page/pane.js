import { createClient } from 'graphql-ws/client';
import { element } from './dom.js';
import { createMessageList } from './message-list.js';
import { createPresenceList } from './presence.js';
import { request } from './request.js';
import { followRoom } from './room.js';
import { createTypingLine } from './typing.js';

const STATS_EVERY_MS = 400;

const SEND = 'mutation ($text: String!) { send(room: "page", text: $text) { id } }';
const SET_TYPING = 'mutation ($isTyping: Boolean!) { setTyping(room: "page", isTyping: $isTyping) }';
const REMOVE = 'mutation ($user: String!) { remove(room: "page", user: $user) }';
const STATS = '{ stats { connected subscriptions published received pending queued dropped } }';

/** Builds one chat pane, and connects it to its server as `user`. */
export function createPane({ name, url, user, otherUser, carrierName, hasPresence, maxText }) {
  const pane = document.querySelector('#pane').content.firstElementChild.cloneNode(true);
  const $ = (selector) => pane.querySelector(selector);
  const input = $('input');
  pane.ariaLabel = $('h2').textContent = `${user} on ${name}`;
  $('.remove').textContent = `Remove ${otherUser}`;
  $('.log').ariaLabel = `Messages on ${name}`;
  input.ariaLabel = `Message to send through ${name}`;
  input.maxLength = maxText;
  $('.present').ariaLabel = `In the room, as ${name} sees it`;
  if (!hasPresence) $('.here').textContent = 'Presence is unavailable on MQTT.';

  const connection = { url, connectionParams: { name: user } };
  // Mutations and statistics have a socket of their own. It never retries, so no message is sent twice, and it stays
  // open while the pane is offline, so the figures stay live.
  const client = createClient({ ...connection, retryAttempts: 0, lazyCloseTimeout: STATS_EVERY_MS * 10 });
  const showProblem = (text) => ($('.problem').textContent = text);
  const isRemoved = () => pane.dataset.state === 'removed';
  let isDropped = false;

  function showState(state) {
    // Writing the same text again would make a screen reader repeat it.
    if (state === pane.dataset.state) return;
    $('.state').textContent = pane.dataset.state = state;
    if (isRemoved()) showProblem('You were removed from the room. Rejoin to read and write.');
    showControls();
  }

  function showControls() {
    if (isRemoved()) $('.toggle').textContent = 'Rejoin';
    else $('.toggle').textContent = isDropped ? 'Restore connection' : 'Drop connection';
    // `disabled` would take the keyboard's focus away.
    input.readOnly = isRemoved();
    $('.send').ariaDisabled = $('.remove').ariaDisabled = isRemoved() ? 'true' : null;
  }

  showState('connecting');
  const room = followRoom(connection, {
    list: createMessageList($('.log')),
    presence: hasPresence ? createPresenceList($('.present')) : undefined,
    typing: createTypingLine($('.typing')),
    showState,
    showNote: (text) => ($('.note').textContent = text),
    showError: (error) => showProblem(`Failed: ${error.message ?? error.reason}`),
  });

  /** Whether the user can do something now. If not, the pane says why. The server checks membership for itself. */
  function mayDo(action) {
    if (isRemoved()) return false;
    showProblem(isDropped ? `Restore the connection to ${action}.` : '');
    return !isDropped;
  }

  function showUnconfirmed(error) {
    if (!isRemoved()) showProblem(`Not confirmed: ${error.message ?? 'the connection closed'}`);
  }

  function reportTyping() {
    if (isDropped) return;
    // A lost report needs no remedy: the next key sends another, and the last one expires.
    request(client, SET_TYPING, { isTyping: input.value !== '' }).catch(() => {});
  }

  async function send(text) {
    if (!mayDo('send') || !text) return;
    input.value = '';
    reportTyping();
    try {
      await request(client, SEND, { text });
    } catch (error) {
      showUnconfirmed(error);
      input.value ||= text;
    }
  }

  $('.toggle').addEventListener('click', () => {
    showProblem('');
    if (isRemoved()) return room.join();
    isDropped = !isDropped;
    showControls();
    if (isDropped) room.drop();
    else room.restore();
  });
  $('.remove').addEventListener('click', () => {
    if (mayDo('remove a user')) request(client, REMOVE, { user: otherUser }).catch(showUnconfirmed);
  });
  input.addEventListener('input', reportTyping);
  $('form').addEventListener('submit', (event) => {
    event.preventDefault();
    void send(input.value.trim());
  });

  room.join();
  void watchStats(client, carrierName, $('.link'), $('dl'));
  return pane;
}

/** Shows the server's `stats()` for as long as the page is open. */
async function watchStats(client, carrierName, link, list) {
  for (;;) {
    try {
      const { connected, ...counts } = (await request(client, STATS)).stats;
      link.textContent = `${carrierName} ${connected ? 'connected' : 'disconnected'}`;
      link.dataset.up = connected;
      for (const [key, count] of Object.entries(counts)) {
        if (!list.querySelector(`.${key}`)) {
          list.appendChild(element('div')).append(element('dt', '', key), element('dd', key));
        }
        list.querySelector(`.${key}`).textContent = count;
      }
    } catch {
      link.textContent = 'Server unreachable';
      link.dataset.up = false;
    }
    await new Promise((resolve) => setTimeout(resolve, STATS_EVERY_MS));
  }
}
