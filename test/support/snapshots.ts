/** Replaces the stored keys, with every time moved by `shift` ms, because old entries aren't kept. */
export async function store(server, snapshot: object, shift: number) {
  const text = JSON.stringify(snapshot).replaceAll(/\d{13}/g, (time) => String(Number(time) + shift));
  const { streams, hashes } = JSON.parse(text);
  for (const [key, entries] of Object.entries<any[]>(streams)) {
    await server.call('DEL', key);
    for (const entry of entries) await server.call('XADD', key, ...entry.flat());
  }
  for (const [key, fields] of Object.entries<string[]>(hashes)) await server.call('HSET', key, ...fields);
}
