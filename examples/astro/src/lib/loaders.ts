import DataLoader from 'dataloader';
import { createLoaders } from 'graphql-redis-pubsub/loaders';
import { fetchProjects, fetchTasks, fetchTeams } from './backend';

const loaders = createLoaders({
  project: () => new DataLoader(fetchProjects),
  team: () => new DataLoader(fetchTeams),
  tasks: () => new DataLoader(fetchTasks),
});
const sets = new WeakMap<object, ReturnType<typeof loaders.forRequest>>();

/** Astro makes `Astro.locals` anew for each request, so all components of a request get the same loaders. */
export function loadersOf(locals: object) {
  if (!sets.has(locals)) sets.set(locals, loaders.forRequest({}));
  return sets.get(locals)!;
}
