import { connect } from './connection.js';
import { element } from './dom.js';
import { createMessageList } from './message-list.js';
import { createPresenceList } from './presence.js';
import { followRoom } from './room.js';
import { createTypingLine } from './typing.js';

const STATS_EVERY_MS = 400;

const SEND = 'mutation ($text: String!, $key: String!) { send(room: "page", text: $text, key: $key) { id } }';
const SET_TYPING = 'mutation ($isTyping: Boolean!) { setTyping(room: "page", isTyping: $isTyping) }';
const REMOVE = 'mutation ($user: String!) { remove(room: "page", user: $user) }';
const STOP_REPLY = 'mutation ($id: String!) { stopReply(room: "page", id: $id) }';
const STATS = '{ stats { connected subscriptions published received pending queued dropped } }';

/** Builds one chat pane, and connects it to its server as `user`. `demo` is what both panes have in common. */
export function createPane(demo, { name, url, user, otherUser, transport, onTransport }) {
  const { carrierName, hasPresence, maxText } = demo;
  const pane = document.querySelector('#pane').content.firstElementChild.cloneNode(true);
  const $ = (selector) => pane.querySelector(selector);
  const input = $('input');
  pane.ariaLabel = $('h2').textContent = `${user} on ${name}`;
  $('.remove').textContent = `Remove ${otherUser}`;
  $('.log').ariaLabel = `Messages on ${name}`;
  input.ariaLabel = `Message to send through ${name}`;
  input.maxLength = maxText;
  $('.present').ariaLabel = `In the room, as ${name} sees it`;
  $('select').value = transport;
  if (!hasPresence) $('.here').textContent = 'Presence is unavailable on MQTT.';

  let connection;
  let room;
  const request = (query, variables) => connection.request(query, variables);
  const showProblem = (text) => ($('.problem').textContent = text);
  const isRemoved = () => pane.dataset.state === 'removed';
  const isOut = () => isRemoved() || pane.dataset.state === 'failed';
  let isDropped = false;
  let isReportingTyping = false;
  /** The message that went back into the input. It keeps its key, so it is stored once if it is sent again. */
  let unconfirmed;

  function showState(state) {
    // Writing the same text again would make a screen reader repeat it.
    if (state === pane.dataset.state) return;
    $('.state').textContent = pane.dataset.state = state;
    if (isRemoved()) showProblem('You were removed from the room. Rejoin to read and write.');
    showControls();
  }

  function showControls() {
    if (isOut()) $('.toggle').textContent = 'Rejoin';
    else $('.toggle').textContent = isDropped ? 'Restore connection' : 'Drop connection';
    // `disabled` would take the keyboard's focus away.
    input.readOnly = isRemoved();
    $('.send').ariaDisabled = $('.remove').ariaDisabled = isRemoved() ? 'true' : null;
  }

  const view = {
    list: createMessageList($('.log')),
    presence: hasPresence ? createPresenceList($('.present')) : undefined,
    typing: createTypingLine($('.typing')),
    showState,
    showNote: (text) => ($('.note').textContent = text),
    showError: (error) => showProblem(`Failed: ${error.message ?? error.reason}`),
    stopReply(id) {
      if (mayDo('stop a reply')) request(STOP_REPLY, { id }).catch(showUnconfirmed);
    },
  };

  /** Enters the room over the chosen transport. A user who was removed gets in only with `again`. */
  function enter({ again }) {
    room?.leave();
    isDropped = false;
    showProblem('');
    connection = connect($('select').value, url, user);
    room = followRoom(connection, view, { again });
    showControls();
  }

  /** Whether the user can do something now. If not, the pane says why. The server checks membership for itself. */
  function mayDo(action) {
    if (isRemoved()) return false;
    showProblem(isDropped ? `Restore the connection to ${action}.` : '');
    return !isDropped;
  }

  function showUnconfirmed(error) {
    if (!isRemoved()) showProblem(`Not confirmed: ${error.message ?? 'the connection closed'}`);
  }

  /** Sends one report at a time, so that they keep their order, and don't pile up while Redis is away. */
  async function reportTyping() {
    if (isDropped || isReportingTyping) return;
    isReportingTyping = true;
    const isTyping = input.value !== '';
    // A lost report needs no remedy: the next key sends another, and the last one expires.
    await request(SET_TYPING, { isTyping }).catch(() => {});
    isReportingTyping = false;
    if (isTyping !== (input.value !== '')) await reportTyping();
  }

  async function send(text) {
    if (!mayDo('send') || !text) return;
    input.value = '';
    void reportTyping();
    const draft = unconfirmed?.text === text ? unconfirmed : { text, key: crypto.randomUUID() };
    if (draft === unconfirmed) unconfirmed = undefined;
    try {
      await request(SEND, draft);
    } catch (error) {
      showUnconfirmed(error);
      if (input.value) return;
      input.value = text;
      unconfirmed = draft;
    }
  }

  $('.toggle').addEventListener('click', () => {
    showProblem('');
    if (isOut()) return enter({ again: isRemoved() });
    isDropped = !isDropped;
    showControls();
    if (isDropped) room.drop();
    else room.restore();
  });
  $('.remove').addEventListener('click', () => {
    if (mayDo('remove a user')) request(REMOVE, { user: otherUser }).catch(showUnconfirmed);
  });
  $('select').addEventListener('change', () => {
    onTransport($('select').value);
    enter({ again: false });
  });
  input.addEventListener('input', () => void reportTyping());
  $('form').addEventListener('submit', (event) => {
    event.preventDefault();
    void send(input.value.trim());
  });

  enter({ again: false });
  void watchStats(request, carrierName, $('.link'), $('dl'));
  return pane;
}

/** Shows the server's `stats()` for as long as the page is open. */
async function watchStats(request, carrierName, link, list) {
  for (;;) {
    try {
      const { connected, ...counts } = (await request(STATS)).stats;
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
