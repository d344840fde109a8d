import 'server-only';

export type Product = { name: string; price: number };

/** A write that the back end keeps in its outbox until it has been announced. */
export type Change = { id: string; path: string };

/** A product's id is its category and its own name, as in `tea/sencha`. */
export const PRODUCT_IDS = ['tea/sencha', 'tea/assam', 'coffee/mocha'];

async function call<Item>(
  method: string,
  path: string,
  query: string[][],
  signal = AbortSignal.timeout(5000),
): Promise<Item[]> {
  const url = new URL(path, process.env.BACKEND_URL ?? 'http://127.0.0.1:4000');
  url.search = new URLSearchParams(query).toString();
  const response = await fetch(url, { method, signal, cache: 'no-store' });
  if (!response.ok) throw new Error(`The back end answered ${path} with ${response.status}`);
  return response.json();
}

const byIds = (ids: readonly string[]) => ids.map((id) => ['id', id]);

export const fetchProducts = (ids: readonly string[], signal: AbortSignal) =>
  call<Product>('GET', '/products', byIds(ids), signal);

export const fetchStock = (ids: readonly string[], signal: AbortSignal) =>
  call<number>('GET', '/stock', byIds(ids), signal);

/** Gives the changes that it made. A second call with the same `key` makes none. */
export const postRaise = (ids: readonly string[], path: string, key: string) =>
  call<Change>('POST', '/raise-prices', [...byIds(ids), ...Object.entries({ path, key })]);

export const fetchOverdueChanges = () => call<Change>('GET', '/outbox', []);
export const deleteChange = (id: string) => call('DELETE', '/outbox', [['change', id]]);
