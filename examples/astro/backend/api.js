/**
 * Stands in for your database or API. It returns a request listener that keeps its data in memory, and takes 50 ms to
 * answer.
 */
export function createApi() {
  const projects = new Map([
    ['website', { name: 'Website', team: 'Design', tasks: ['Draw the logo'] }],
    ['billing', { name: 'Billing', team: 'Payments', tasks: ['Send the invoices'] }],
  ]);

  function answer(route, query) {
    const found = query.getAll('id').map((id) => projects.get(id));
    if (found.includes(undefined)) return undefined;
    if (route === 'GET /projects') return found.map(({ name }) => ({ name }));
    if (route === 'GET /teams') return found.map(({ team }) => ({ name: team }));
    if (route === 'GET /tasks') return found.map(({ tasks }) => tasks.map((title) => ({ title })));
    if (route === 'POST /tasks') {
      for (const project of found) project.tasks = [...project.tasks, query.get('title')].slice(-100);
      return [];
    }
  }

  return (request, response) => {
    const [path, query] = request.url.split('?');
    const body = answer(`${request.method} ${path}`, new URLSearchParams(query));
    setTimeout(() => {
      response.writeHead(body ? 200 : 404, { 'content-type': 'application/json' });
      response.end(JSON.stringify(body ?? null));
    }, 50);
  };
}
