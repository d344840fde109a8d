// Runs in the browser. It fetches the page again whenever the topic isn't at the position at which it was rendered.

const statusLine = document.querySelector('#connection')!;
const positionOf = (page: Document) => page.querySelector<HTMLDataElement>('#position')?.value;

let source: EventSource;
let timer: number | undefined;
let latest: string | undefined;
let refreshing = false;

/** Makes one request at a time, so that an older answer can't replace a newer one. */
async function refresh() {
  if (refreshing) return;
  refreshing = true;
  try {
    let wanted;
    while (latest !== wanted && latest !== positionOf(document)) {
      wanted = latest;
      const response = await fetch(location.href, { cache: 'no-store', signal: AbortSignal.timeout(15_000) });
      const page = new DOMParser().parseFromString(await response.text(), 'text/html');
      if (positionOf(page) === undefined) throw new Error('The server could not render the page');
      document.querySelector('#live')!.replaceWith(page.querySelector('#live')!);
    }
  } finally {
    refreshing = false;
  }
}

function connect() {
  source = new EventSource('/changes');
  source.onerror = reconnect;
  source.onmessage = (event) => {
    statusLine.textContent = 'Live';
    latest = event.data;
    refresh().catch(reconnect);
  };
}

/**
 * An EventSource would reconnect by itself, but not after an error status, such as a proxy's 502. Each connection
 * starts with the present position, so reconnecting also repeats a refresh that failed.
 */
function reconnect() {
  statusLine.textContent = 'Connecting';
  source.close();
  clearTimeout(timer);
  timer = window.setTimeout(connect, 500 + Math.random() * 1000);
}

connect();
