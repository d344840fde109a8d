import { randomUUID } from 'node:crypto';

/** The server that made a change has this long to announce it, before the others try too. */
const OVERDUE_MS = 3000;
const MAX_KEYS = 10_000;

/** Stands in for your database or API. It returns a request listener that keeps its data in memory. */
export function createApi() {
  const products = new Map([
    ['tea/sencha', { name: 'Sencha', price: 8, stock: 12 }],
    ['tea/assam', { name: 'Assam', price: 6, stock: 30 }],
    ['coffee/mocha', { name: 'Mocha', price: 11, stock: 5 }],
  ]);

  const usedKeys = new Set();
  /** The changes that nobody has announced yet, by path. The latest one stands for all of its path. */
  const outbox = new Map();

  /** In a database this is one transaction, and the keys are a unique index. */
  function raise(found, path, key) {
    if (usedKeys.has(key)) return [];
    if (usedKeys.add(key).size > MAX_KEYS) usedKeys.delete(usedKeys.values().next().value);
    for (const product of found) product.price++;
    outbox.set(path, { id: randomUUID(), path, madeAt: Date.now() });
    return [outbox.get(path)];
  }

  function answer(route, query) {
    const found = query.getAll('id').map((id) => products.get(id));
    if (found.includes(undefined)) return undefined;
    if (route === 'GET /products') return found.map(({ name, price }) => ({ name, price }));
    if (route === 'GET /stock') return found.map(({ stock }) => stock);
    if (route === 'POST /raise-prices') return raise(found, query.get('path'), query.get('key'));
    if (route === 'GET /outbox')
      return [...outbox.values()].filter(({ madeAt }) => Date.now() - madeAt > OVERDUE_MS);
    if (route === 'DELETE /outbox') {
      for (const [path, { id }] of outbox) if (id === query.get('change')) outbox.delete(path);
      return [];
    }
  }

  return (request, response) => {
    const [path, query] = request.url.split('?');
    const body = answer(`${request.method} ${path}`, new URLSearchParams(query));
    response.writeHead(body ? 200 : 404, { 'content-type': 'application/json' });
    response.end(JSON.stringify(body ?? null));
  };
}
