import { createPane } from './pane.js';

const REPLAY = 'Drop one pane, write in the other, then restore it: it catches up by itself.';
const CARRIERS = {
  redis: {
    name: 'Redis',
    about: `Two server processes share one durable topic on Redis. ${REPLAY}`,
    noRestart: 'Unavailable: the Redis at REDIS_URL is not the demo’s to restart.',
  },
  mqtt: {
    name: 'Broker',
    about: 'Two server processes share an MQTT broker. Replay is unavailable, so a restored pane refetches.',
    noRestart: 'Unavailable: this demo runs on MQTT.',
  },
  memory: {
    name: 'MemoryPubSub',
    about: `No Redis was found, so both servers share a MemoryPubSub in one process. ${REPLAY}`,
    noRestart: 'Unavailable: this demo runs without Redis.',
  },
};

const { carrier, urls, canRestart, maxText } = await (await fetch('/config.json')).json();
const { name: carrierName, about, noRestart } = CARRIERS[carrier];
const demo = { carrierName, hasPresence: carrier !== 'mqtt', maxText };
const parameters = new URLSearchParams(location.search);
const users = [parameters.get('a') ?? 'Alice', parameters.get('b') ?? 'Bob'];
const button = document.querySelector('#restart');
const note = document.querySelector('#restart-note');

document.querySelector('#about').textContent = about;
for (const [i, url] of urls.entries()) {
  const transportKey = `transport${'AB'[i]}`;
  const pane = createPane(demo, {
    name: `Server ${'AB'[i]}`,
    url,
    user: users[i],
    otherUser: users[1 - i],
    transport: parameters.get(transportKey) === 'sse' ? 'sse' : 'ws',
    // The address keeps the choice through a reload.
    onTransport(transport) {
      parameters.set(transportKey, transport);
      history.replaceState(null, '', `?${parameters}`);
    },
  });
  document.querySelector('main').append(pane);
}

note.textContent = canRestart ? 'History survives in an append-only file.' : noRestart;
button.disabled = !canRestart;
button.addEventListener('click', () => void restart());

async function restart() {
  // `disabled` would take the keyboard's focus away.
  if (button.ariaDisabled) return;
  button.ariaDisabled = 'true';
  note.textContent = 'Redis is down. What you send now waits for it.';
  try {
    note.textContent = await (await fetch('/restart-redis', { method: 'POST' })).text();
  } catch {
    note.textContent = 'The demo has stopped.';
  }
  button.ariaDisabled = null;
}
