// Stands for your database. The votes are kept in Redis, so that all servers see the same ones.
// Each call prints a line, so that you can count the calls.
import { Redis } from 'ioredis';
import type { Idea, User } from '../operations';

export const redisUrl = process.env.REDIS_URL ?? 'redis://127.0.0.1:6379';
const redis = new Redis(redisUrl);
redis.on('error', (error) => console.error(`Redis: ${error.message}`));

const users = ['Ada', 'Grace', 'Edsger'].map((name, index) => ({ id: `${index + 1}`, name }));
const ideas = ['Dark mode', 'Offline mode', 'Export to CSV', 'Shortcuts', 'Undo', 'Search'].map(
  (title, index) => ({ id: `${index + 1}`, title, authorId: users[index % users.length].id }),
);

export async function findUsers(ids: readonly string[]): Promise<(User | null)[]> {
  console.log(`database: findUsers ${JSON.stringify(ids)}`);
  return ids.map((id) => users.find((user) => user.id === id) ?? null);
}

export async function findIdeas(): Promise<Idea[]> {
  console.log('database: findIdeas');
  const votes = await redis.hgetall('ideas:votes');
  return ideas.map((idea) => ({ ...idea, votes: Number(votes[idea.id] ?? 0) }));
}

export async function addVote(id: string): Promise<Idea | undefined> {
  console.log(`database: addVote ${JSON.stringify(id)}`);
  const idea = ideas.find((candidate) => candidate.id === id);
  return idea && { ...idea, votes: await redis.hincrby('ideas:votes', id, 1) };
}
