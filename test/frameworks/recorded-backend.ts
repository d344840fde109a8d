import { once } from 'node:events';
import { createServer, type RequestListener } from 'node:http';
import type { AddressInfo } from 'node:net';

/** What `startBackend` gives. */
export type Backend = Awaited<ReturnType<typeof startBackend>>;

/** Serves an example's back end on loopback, records its calls, and fails or holds them on demand. */
export async function startBackend(createApi: () => RequestListener) {
  let api = createApi();
  let calls: string[] = [];
  let faults = new Map<string, { kind: 'fail' | 'hold'; times: number }>();
  let held: (() => void)[] = [];
  const open = new Set<{ path: string }>();
  let busiest: string[] = [];

  const server = createServer((request, response) => {
    const { pathname: path, searchParams } = new URL(request.url!, 'http://127.0.0.1');
    // The servers poll the outbox, so its calls come at any time, and are left out of the record.
    if (path === '/outbox') return api(request, response);
    calls.push(`${request.method} ${path} ${searchParams.getAll('id').join(',')}`);
    const call = { path };
    open.add(call);
    response.once('close', () => open.delete(call));
    if (open.size > busiest.length) busiest = [...open].map((other) => other.path);

    const fault = faults.get(path);
    if (!fault || fault.times-- <= 0) api(request, response);
    else if (fault.kind === 'fail') response.writeHead(503).end();
    else held.push(() => api(request, response));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');

  /** Ends the faults, and answers the calls that were held. */
  function heal() {
    faults = new Map();
    for (const answer of held) answer();
    held = [];
  }

  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  return {
    url,
    /** The calls since the last `takeCalls`, sorted, each as in `GET /stock tea/sencha,tea/assam`. */
    calls: () => [...calls].sort(),
    /** Gives the same list, and starts a new one. */
    takeCalls: () => calls.splice(0).sort(),
    /** The paths of the calls that have been neither answered nor abandoned. */
    open: () => [...open].map(({ path }) => path).sort(),
    /** The paths of the most calls that were open at one time. */
    busiest: () => [...busiest].sort(),
    /** Answers the next calls of a path with 503. */
    fail: (path: string, times = Infinity) => void faults.set(path, { kind: 'fail', times }),
    /** Leaves the next calls of a path unanswered until `heal`. */
    hold: (path: string, times = Infinity) => void faults.set(path, { kind: 'hold', times }),
    heal,
    /** Makes a write that no server will announce. */
    async writeSilently(path: string) {
      const [{ id }] = await (await fetch(url + path, { method: 'POST' })).json();
      await fetch(`${url}/outbox?change=${id}`, { method: 'DELETE' });
    },
    /** The changes that have waited for some seconds to be announced. */
    overdue: async () => (await fetch(`${url}/outbox`)).json(),
    /** Restores the first data, and forgets the faults and the record. */
    reset() {
      heal();
      api = createApi();
      calls = [];
      busiest = [];
    },
    async stop() {
      server.closeAllConnections();
      await once(server.close(), 'close');
    },
  };
}
