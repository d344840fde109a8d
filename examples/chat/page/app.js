import { canRestart, carrier, urls } from './config.js';
import { createPane } from './pane.js';

const parameters = new URLSearchParams(location.search);
const users = [parameters.get('a') ?? 'Alice', parameters.get('b') ?? 'Bob'];
const button = document.querySelector('#restart');
const note = document.querySelector('#restart-note');

document.querySelector('#about').textContent = carrier.about;
for (const [i, url] of urls.entries()) {
  const transportKey = `transport${'AB'[i]}`;
  const pane = createPane({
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

note.textContent = canRestart ? 'History survives in an append-only file.' : carrier.noRestart;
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
