import type { RedisOptions } from 'ioredis';

const SCHEME = /^([a-z][a-z\d+.-]*):\/\//i;
const ENCODE_HINT = 'Percent-encode any of % / ? # @ in the user name or password';

/**
 * Parses a `connection` string: a URL, a host and port, a port or a socket path. An error names the cause and shows
 * nothing of the URL, which may hold a password.
 */
export function parseUrl(input: string): RedisOptions {
  const text = input.trim();
  if (text === '') return {};
  if (/^\d+$/.test(text)) return { port: Number(text) };
  if (/^["'`]/.test(text)) throw unreadable('it is in quotes');

  const scheme = SCHEME.exec(text)?.[1]?.toLowerCase();
  if (scheme === 'unix' || scheme === 'redis+unix') return socketOptions(text.replace(SCHEME, ''));
  if (/^\.{0,2}\/(?!\/)/.test(text)) return socketOptions(text);
  if (scheme !== undefined && !/^(redis|valkey)s?$/.test(scheme)) {
    throw unreadable('its scheme is not redis:// or rediss://');
  }

  const address = text.replace(SCHEME, '').replace(/^\/\//, '');
  // Otherwise part of a password would be taken for the host, and be shown in connection errors.
  if (/^[^@]*[/?#].*@/s.test(address) && !/^[^@#]*[?&]\w+=[^&]*@/.test(address))
    throw unreadable(ENCODE_HINT);
  if (!URL.canParse(`redis://${address}`)) throw unreadable('its host or port is not valid');
  const url = new URL(`redis://${address}`);

  const options = queryOptions(url.searchParams);
  const db = /^\/?(\d*)\/?$/.exec(url.pathname)?.[1];
  if (db === undefined) throw unreadable('its path is not a database number');
  if (db) options.db = Number(db);
  if (url.hostname) options.host = url.hostname.replace(/^\[|\]$/g, '');
  if (url.port) options.port = Number(url.port);
  if (url.username) options.username = decode(url.username);
  if (url.password) options.password = decode(url.password);
  if (scheme === 'rediss' || scheme === 'valkeys') options.tls = {};
  return options;
}

function socketOptions(text: string): RedisOptions {
  const [path, ...query] = text.split('?');
  return { ...queryOptions(new URLSearchParams(query.join('?'))), path };
}

/** ioredis takes any of its options from the query. */
function queryOptions(query: URLSearchParams): RedisOptions {
  const entries = [...query].map(([name, value]) => {
    if (/password|name|prefix/i.test(name)) return [name, value];
    return [name, /^(\d+|true|false)$/.test(value) && !/^0\d/.test(value) ? JSON.parse(value) : value];
  });
  return Object.fromEntries(entries) as RedisOptions;
}

function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw unreadable(ENCODE_HINT);
  }
}

function unreadable(cause: string): TypeError {
  const advice = cause === ENCODE_HINT ? `. ${cause}` : `: ${cause}`;
  return new TypeError(`connection is a URL that can't be read${advice}`);
}
