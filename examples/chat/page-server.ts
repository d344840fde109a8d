import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { dirname, join } from 'node:path';
import type { Defer, Fleet } from './fleet';
import { isOurs } from './same-site';
import { MAX_TEXT } from './schema';

type Reply = [status: number, type: string, body: string | Buffer];

const GRAPHQL_WS = join(dirname(require.resolve('graphql-ws/package.json')), 'umd/graphql-ws.min.js');
const FILES = [
  ['/', 'text/html', join(__dirname, 'page/index.html')],
  ['/style.css', 'text/css', join(__dirname, 'page/style.css')],
  ['/app.js', 'text/javascript', join(__dirname, 'page/app.js')],
  ['/pane.js', 'text/javascript', join(__dirname, 'page/pane.js')],
  ['/graphql-ws.js', 'text/javascript', GRAPHQL_WS],
] as const;

/** Takes a loopback port for the page. The servers need that port to start, so the page itself comes at `show`. */
export async function openPageServer(defer: Defer) {
  const http = createServer();
  await once(http.listen(0, '127.0.0.1'), 'listening');
  defer(() => http.close().closeAllConnections());
  const { port } = http.address() as AddressInfo;
  return {
    port,
    async show(fleet: Fleet) {
      http.on('request', await createHandler(fleet, port));
    },
  };
}

async function createHandler({ carrier, urls, restartRedis }: Fleet, port: number) {
  const config = { carrier, urls, canRestart: Boolean(restartRedis), maxText: MAX_TEXT };
  const files = new Map<string, Reply>([['/config.json', [200, 'application/json', JSON.stringify(config)]]]);
  for (const [path, type, file] of FILES) files.set(path, [200, type, await readFile(file)]);
  const policy = [
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    'img-src data:',
    `connect-src 'self' ${urls.join(' ')}`,
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
  ].join('; ');
  let restarting: Promise<void> | undefined;

  async function answer(request: IncomingMessage): Promise<Reply> {
    const { method, url = '', headers } = request;
    if (!isOurs(request, port) || (method === 'POST' && !headers.origin)) {
      return [403, 'text/plain', "Only the demo's own page may ask this."];
    }
    if (method === 'POST' && url === '/restart-redis') {
      if (!restartRedis) return [409, 'text/plain', 'The demo started no Redis.'];
      // Several tabs share one restart.
      await (restarting ??= restartRedis().finally(() => (restarting = undefined)));
      return [200, 'text/plain', 'Redis is back, with its history.'];
    }
    return (method === 'GET' && files.get(url.split('?')[0]!)) || [404, 'text/plain', 'Not found.'];
  }

  return (request: IncomingMessage, response: ServerResponse) =>
    void answer(request)
      .catch((error: Error): Reply => [500, 'text/plain', error.message])
      .then(([status, type, body]) =>
        response
          .writeHead(status, {
            'content-type': `${type}; charset=utf-8`,
            'content-security-policy': policy,
            'x-content-type-options': 'nosniff',
            'cache-control': 'no-store',
          })
          .end(body),
      );
}
