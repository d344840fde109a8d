const { createClient } = globalThis.graphqlWs;

const MAX_LINES = 200;
const STATS_EVERY_MS = 400;
const RETRY_MS = 1000;

const FOLLOW =
  'subscription ($after: String) { follow(after: $after) { cursor replayed message { text via } } }';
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

  /** The pane's connection, unless it was dropped. */
  let client;
  /** The last place seen. Subscribing after it brings whatever was missed. */
  let cursor = null;
  let retry;

  function setState(state) {
    $('.state').textContent = pane.dataset.state = state;
  }

  function connect() {
    client = createClient({ url, retryAttempts: 0 });
    $('.toggle').textContent = 'Drop connection';
    setState('connecting');
    follow(client);
  }

  function drop() {
    clearTimeout(retry);
    // Disposing rejects if the socket was still opening, and then fails to.
    client.dispose().catch(() => {});
    client = undefined;
    $('.toggle').textContent = 'Restore connection';
    setState('dropped');
  }

  function follow(own) {
    function resume(errors) {
      if (own !== client) return;
      if (errors?.[0]?.extensions?.code === 'HISTORY_LOST') {
        cursor = null;
        addLine(element('li', 'notice', 'History no longer has the missed messages. Going on from now.'));
      }
      setState('reconnecting');
      clearTimeout(retry);
      retry = setTimeout(follow, RETRY_MS, own);
    }

    let failure;
    own.subscribe(
      { query: FOLLOW, variables: { after: cursor } },
      {
        next({ data, errors }) {
          failure = errors;
          if (own !== client || !data) return;
          cursor = data.follow.cursor ?? cursor;
          if (data.follow.message) addMessage(data.follow);
          else setState('connected');
        },
        error: resume,
        complete: () => resume(failure),
      },
    );
  }

  function addMessage({ message, replayed }) {
    const line = element('li', replayed ? 'replayed' : '');
    line.append(
      element('span', `via via-${message.via}`, message.via),
      element('span', 'text', message.text),
    );
    if (replayed) line.append(element('span', 'badge', 'replayed'));
    addLine(line);
  }

  function addLine(line) {
    const [log, list] = [$('.log'), $('ol')];
    const atEnd = log.scrollHeight - log.scrollTop - log.clientHeight < 40;
    list.append(line);
    if (list.children.length > MAX_LINES) list.firstElementChild.remove();
    if (atEnd) log.scrollTop = log.scrollHeight;
  }

  async function send(text) {
    $('.problem').textContent = client ? '' : 'Restore the connection to send.';
    if (!client || !text) return;
    input.value = '';
    try {
      await request(client, SEND, { text });
    } catch (error) {
      $('.problem').textContent = `Not confirmed: ${error.message ?? 'the connection closed'}`;
      input.value ||= text;
    }
  }

  $('.toggle').addEventListener('click', () => {
    $('.problem').textContent = '';
    if (client) drop();
    else connect();
  });
  $('form').addEventListener('submit', (event) => {
    event.preventDefault();
    void send(input.value.trim());
  });

  connect();
  void watchStats(url, carrierName, $('.link'), $('dl'));
  return pane;
}

/** Polls over a socket of its own, so that the figures stay live while the pane is dropped. */
async function watchStats(url, carrierName, link, list) {
  const client = createClient({ url, retryAttempts: 0, lazyCloseTimeout: STATS_EVERY_MS * 10 });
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

async function request(client, query, variables) {
  for await (const { data, errors } of client.iterate({ query, variables })) {
    if (errors) throw new Error(errors[0].message);
    return data;
  }
  throw new Error('the connection closed');
}

function element(tag, className = '', textContent = '') {
  return Object.assign(document.createElement(tag), { className, textContent });
}
