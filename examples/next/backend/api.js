/** Stands in for your database or API. It returns a request listener that keeps its data in memory. */
export function createApi() {
  const products = new Map([
    ['tea/sencha', { name: 'Sencha', price: 8, stock: 12 }],
    ['tea/assam', { name: 'Assam', price: 6, stock: 30 }],
    ['coffee/mocha', { name: 'Mocha', price: 11, stock: 5 }],
  ]);

  function answer(route, query) {
    const found = query.getAll('id').map((id) => products.get(id));
    if (found.includes(undefined)) return undefined;
    if (route === 'GET /products') return found.map(({ name, price }) => ({ name, price }));
    if (route === 'GET /stock') return found.map(({ stock }) => stock);
    if (route === 'POST /raise-prices') return found.map((product) => ++product.price);
  }

  return (request, response) => {
    const [path, query] = request.url.split('?');
    const body = answer(`${request.method} ${path}`, new URLSearchParams(query));
    response.writeHead(body ? 200 : 404, { 'content-type': 'application/json' });
    response.end(JSON.stringify(body ?? null));
  };
}
