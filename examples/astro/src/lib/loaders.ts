import DataLoader from 'dataloader';
import { createLoaders } from 'graphql-redis-pubsub/loaders';
import { fetchProjects, fetchTasks, fetchTeams } from './backend';

/** Astro makes `Astro.locals` anew for each request, so `loaders.forRequest(Astro.locals)` gives that request's set. */
export const loaders = createLoaders({
  project: () => new DataLoader(fetchProjects),
  team: () => new DataLoader(fetchTeams),
  tasks: () => new DataLoader(fetchTasks),
});
