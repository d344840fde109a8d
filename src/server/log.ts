/** Logs an error that no hook is told of. */
export function logInternalError(where: string, error: unknown): void {
  console.error(`graphql-redis-pubsub: internal error ${where}:`, error);
}
