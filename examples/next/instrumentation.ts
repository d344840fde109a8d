/** Next calls this once, as a server starts. */
export async function register() {
  if (process.env.NEXT_RUNTIME === 'nodejs') {
    const { relayOverdueChanges } = await import('./lib/outbox');
    void relayOverdueChanges();
  }
}
