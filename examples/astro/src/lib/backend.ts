export type Project = { name: string };
export type Team = { name: string };
export type Task = { title: string };

/** A write that the back end keeps in its outbox until it has been announced. */
export type Change = { id: string; projectId: string };

export const PROJECT_IDS = ['website', 'billing'] as const;

async function call<Item>(method: string, path: string, query: string[][]): Promise<Item[]> {
  const url = new URL(path, process.env.BACKEND_URL ?? 'http://127.0.0.1:4000');
  url.search = new URLSearchParams(query).toString();
  const response = await fetch(url, { method, signal: AbortSignal.timeout(10_000) });
  if (!response.ok) throw new Error(`The back end answered ${path} with ${response.status}`);
  return response.json();
}

const byIds = (ids: readonly string[]) => ids.map((id) => ['id', id]);

// Each of these takes the ids of projects, and gives one result for each.
export const fetchProjects = (ids: readonly string[]) => call<Project>('GET', '/projects', byIds(ids));
export const fetchTeams = (ids: readonly string[]) => call<Team>('GET', '/teams', byIds(ids));
export const fetchTasks = (ids: readonly string[]) => call<Task[]>('GET', '/tasks', byIds(ids));

/** Gives the changes that it made. A second call with the same `key` makes none. */
export const postTask = (id: string, title: string, key: string) =>
  call<Change>('POST', '/tasks', Object.entries({ id, title, key }));

export const fetchOverdueChanges = () => call<Change>('GET', '/outbox', []);
export const deleteChange = (id: string) => call('DELETE', '/outbox', [['change', id]]);
