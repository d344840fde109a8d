import type { ConnectionOptions } from 'node:tls';
import type { RedisOptions } from 'ioredis';
import { isObject, misuse } from '../util/check';
import { parseUrl } from './url';

/** The address of Redis, in the options that node-redis uses. */
export interface NodeRedisOptions {
  /** The parts of this URL take precedence over `socket`, `database`, `username` and `password`, as in node-redis. */
  url?: string | undefined;
  /** The address, and with `tls: true` or a `rediss://` URL any of Node's TLS options. */
  socket?: (ConnectionOptions & { tls?: boolean; family?: number; connectTimeout?: number }) | undefined;
  /** The same as `db`. */
  database?: number | undefined;
}

/** Options of node-redis's `socket` that ioredis has under the same name. */
const SAME_NAME = ['host', 'port', 'path', 'family', 'connectTimeout', 'noDelay'];
/** Options of `socket` that are not translated. Everything else in `socket` is a TLS option. */
const UNUSED = ['tls', 'reconnectStrategy', 'keepAlive', 'keepAliveInitialDelay', 'socketTimeout'];

/** @internal Translates the options of node-redis into those of ioredis. An option that is `undefined` is left out. */
export function toIoredisOptions(connection: Record<string, unknown>): RedisOptions {
  const { url, socket, database, ...rest } = pick(connection, () => true);
  const options: RedisOptions = database == null ? rest : { db: database as number, ...rest };
  // Options that already name a server as ioredis does are passed on as they are.
  if (options.host || options.path || options.sentinels) return options;
  if (url != null && typeof url !== 'string' && !(url instanceof URL))
    throw misuse('connection.url', 'a URL', url);
  if (socket != null && !isObject(socket)) throw misuse('connection.socket', 'an object', socket);

  const settings = socket ?? {};
  const fromUrl = parseUrl(String(url ?? ''));
  const result: RedisOptions = {
    ...options,
    ...pick(settings, (name) => SAME_NAME.includes(name)),
    ...fromUrl,
  };
  if (settings.tls || result.tls) {
    const inline = pick(settings, (name) => !SAME_NAME.includes(name) && !UNUSED.includes(name));
    result.tls = { ...options.tls, ...inline, ...(isObject(settings.tls) ? settings.tls : undefined) };
  }
  return result;
}

function pick(source: Record<string, unknown>, wanted: (name: string) => boolean): Record<string, unknown> {
  return Object.fromEntries(
    Object.entries(source).filter(([name, value]) => value !== undefined && wanted(name)),
  );
}
