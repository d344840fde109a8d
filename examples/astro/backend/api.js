import { randomUUID } from 'node:crypto';

/** The server that made a change has this long to announce it, before the others try too. */
const OVERDUE_MS = 3000;

/**
 * Stands in for your database or API. It returns a request listener that keeps its data in memory, and takes 50 ms to
 * answer.
 */
export function createApi() {
  const projects = new Map([
    ['website', { name: 'Website', team: 'Design', tasks: [{ title: 'Draw the logo' }] }],
    ['billing', { name: 'Billing', team: 'Payments', tasks: [{ title: 'Send the invoices' }] }],
  ]);

  /** The changes that nobody has announced yet, by project. The latest one stands for all of its project. */
  const outbox = new Map();

  /** In a database this is one transaction, and the keys are a unique index. */
  function addTask(projectId, task) {
    const project = projects.get(projectId);
    if (project.tasks.some(({ key }) => key === task.key)) return [];
    project.tasks = [...project.tasks, task].slice(-100);
    outbox.set(projectId, { id: randomUUID(), projectId, madeAt: Date.now() });
    return [outbox.get(projectId)];
  }

  function answer(route, query) {
    const found = query.getAll('id').map((id) => projects.get(id));
    if (found.includes(undefined)) return undefined;
    if (route === 'GET /projects') return found.map(({ name }) => ({ name }));
    if (route === 'GET /teams') return found.map(({ team }) => ({ name: team }));
    if (route === 'GET /tasks') return found.map(({ tasks }) => tasks.map(({ title }) => ({ title })));
    if (route === 'POST /tasks' && found.length === 1)
      return addTask(query.get('id'), { key: query.get('key'), title: query.get('title') });
    if (route === 'GET /outbox')
      return [...outbox.values()].filter(({ madeAt }) => Date.now() - madeAt > OVERDUE_MS);
    if (route === 'DELETE /outbox') {
      for (const [projectId, { id }] of outbox) if (id === query.get('change')) outbox.delete(projectId);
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
