import type { ConnectionOptions } from 'node:tls';
import type { RedisOptions } from 'ioredis';
import { isObject, misuse } from '../util/check';
import { warn } from '../util/misspelt-keys';
import { parseUrl } from './url';

/** The address of Redis, in the options that node-redis uses. */
export interface NodeRedisOptions {
  /** The parts of this URL take precedence over `socket`, `database`, `username` and `password`, as in node-redis. */
  url?: string | undefined;
  /** The address, and with `tls: true` or a `rediss://` URL any of Node's TLS options. */
  socket?: (ConnectionOptions & { tls?: boolean; family?: number; connectTimeout?: number }) | undefined;
  /** The same as `db`, beside `url` or `socket`. */
  database?: number | undefined;
}

/** Options of node-redis's `socket` that ioredis has under the same name. */
const SAME_NAME = ['host', 'port', 'path', 'family', 'connectTimeout', 'noDelay'];
/** Options of `socket` that are not translated. Everything else in `socket` is a TLS option. */
const UNUSED = ['tls', 'reconnectStrategy', 'keepAlive', 'keepAliveInitialDelay', 'socketTimeout'];

/** @internal Translates the options of node-redis into those of ioredis. An option that is `undefined` is left out. */
export function toIoredisOptions(connection: Record<string, unknown>): RedisOptions {
  const { url, socket, database, ...options }: RedisOptions & Record<string, unknown> = only(
    connection,
    () => true,
  );
  // Options that name their server as ioredis does are passed on as they are. Applying `database` to those would hide
  // the history that is stored in database 0 under the same options.
  if (options.host || options.path || options.sentinels || (url == null && socket == null)) {
    if (database != null && options.db === undefined)
      warn('connection.database has no effect beside the options of ioredis, which calls it "db"');
    return options;
  }
  if (database != null && !/^\d+$/.test(String(database as number)))
    throw misuse('connection.database', 'a whole number', database);
  if (url != null && typeof url !== 'string' && !(url instanceof URL))
    throw misuse('connection.url', 'a URL', url);
  if (socket != null && !isObject(socket)) throw misuse('connection.socket', 'an object', socket);

  const settings = socket ?? {};
  const fromUrl = parseUrl(String(url ?? ''));
  const result: RedisOptions = {
    ...(database != null && { db: Number(database) }),
    ...options,
    ...only(settings, (name) => SAME_NAME.includes(name)),
    ...fromUrl,
  };
  if (settings.tls || result.tls) {
    const inline = only(settings, (name) => !SAME_NAME.includes(name) && !UNUSED.includes(name));
    result.tls = { ...options.tls, ...inline, ...(isObject(settings.tls) ? settings.tls : undefined) };
  }
  return result;
}

function only(source: Record<string, unknown>, wanted: (name: string) => boolean): Record<string, unknown> {
  return Object.fromEntries(
    Object.entries(source).filter(([name, value]) => value !== undefined && wanted(name)),
  );
}
