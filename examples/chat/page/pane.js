import { createClient } from 'graphql-ws/client';
import { element } from './dom.js';
import { createMessageList } from './message-list.js';
import { request } from './request.js';
import { followRoom } from './room.js';

const STATS_EVERY_MS = 400;

const SEND = 'mutation ($text: String!) { send(room: "page", text: $text) { id } }';
const STATS = '{ stats { connected subscriptions published received pending queued dropped } }';

/** Builds one chat pane, and connects it to its server. */
export function createPane({ name, url, carrierName, maxText }) {
  const pane = document.querySelector('#pane').content.firstElementChild.cloneNode(true);
  const $ = (selector) => pane.querySelector(selector);
  const input = $('input');
  pane.ariaLabel = $('h2').textContent = name;
  $('.log').ariaLabel = `Messages on ${name}`;
  input.ariaLabel = `Message to send through ${name}`;
  input.maxLength = maxText;

  // Mutations and statistics have a socket of their own. It never retries, so no message is sent twice, and it stays
  // open while the pane is offline, so the figures stay live.
  const client = createClient({ url, retryAttempts: 0, lazyCloseTimeout: STATS_EVERY_MS * 10 });
  let isDropped = false;

  function showState(state) {
    // Writing the same text again would make a screen reader repeat it.
    if (state !== pane.dataset.state) $('.state').textContent = pane.dataset.state = state;
  }
  showState('connecting');
  const room = followRoom(url, createMessageList($('.log')), {
    showState,
    showNote: (text) => ($('.note').textContent = text),
    showError: (error) => ($('.problem').textContent = `Failed: ${error.message ?? error.reason}`),
  });

  async function send(text) {
    $('.problem').textContent = isDropped ? 'Restore the connection to send.' : '';
    if (isDropped || !text) return;
    input.value = '';
    try {
      await request(client, SEND, { text });
    } catch (error) {
      $('.problem').textContent = `Not confirmed: ${error.message ?? 'the connection closed'}`;
      input.value ||= text;
    }
  }

  $('.toggle').addEventListener('click', () => {
    isDropped = !isDropped;
    $('.problem').textContent = '';
    $('.toggle').textContent = isDropped ? 'Restore connection' : 'Drop connection';
    if (isDropped) room.drop();
    else room.restore();
  });
  $('form').addEventListener('submit', (event) => {
    event.preventDefault();
    void send(input.value.trim());
  });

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
