import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { createClient } from 'graphql-ws';
import { inject, onTestFinished } from 'vitest';
import { WebSocket } from 'ws';
import { createWorkspace } from '../../devkit/process';
import { until } from '../../devkit/until';

export type Server = Awaited<ReturnType<typeof startServer>>;
export type Subscriber = ReturnType<typeof connect>['subscribers'][number];
type Note = { owner: string; text: string; reader: string; execution: number; cursor: string | null };
type Status = {
  events: { type: string; role?: string; tenant?: string }[];
  spans: { command: string; traceId: string }[];
};

/** Starts a process of the application in project/tenants, traced, which ends with the test. */
export async function startServer(settings: object) {
  const folder = join(inject('project'), 'tenants');
  const workspace = await createWorkspace();
  const child = await workspace.run('env', [
    `SETTINGS=${JSON.stringify(settings)}`,
    process.execPath,
    '--require',
    join(folder, 'tracing.cjs'),
    join(folder, 'server.cjs'),
  ]);
  onTestFinished(() => child.end('SIGKILL').then(workspace.remove));

  async function output() {
    const printed = await readFile(workspace.log, 'utf8');
    if (!child.running) throw new Error(`The server ended:\n${printed}`);
    return printed;
  }
  const [, port] = await until(async () => /Listening on (\d+)\./.exec(await output()), 'a server', 60_000);
  const address = `127.0.0.1:${port}`;

  async function request(path: string, init?: RequestInit): Promise<any> {
    try {
      return await (await fetch(`http://${address}/${path}`, init)).json();
    } catch (cause) {
      throw new Error(`The server didn't answer:\n${await output()}`, { cause });
    }
  }

  return {
    address,
    status: (): Promise<Status> => request(''),
    /** Runs the mutation as a tenant, and gives the id of its trace. */
    async addNote(tenant: string, text: string): Promise<string> {
      const body = `mutation { addNote(text: "${text}") }`;
      const { data, errors } = await request(tenant, { method: 'POST', body });
      if (errors) throw new Error(JSON.stringify(errors));
      return data.addNote;
    },
  };
}

/** Opens a tenant's socket, with a subscription for each way of filtering and each way of executing. */
export function connect(server: Server, tenant: string, after: string | null = null) {
  const url = `ws://${server.address}/${tenant}`;
  const client = createClient({ url, webSocketImpl: WebSocket, retryAttempts: 0 });
  const close = async () => client.dispose();
  onTestFinished(close);

  const subscribers = ['byFilter', 'byWithFilter'].flatMap((field) =>
    ['Own', 'Shared'].map((operationName) => {
      const notes: Note[] = [];
      const errors: unknown[] = [];
      const query = `subscription ${operationName}($after: String) {
        note: ${field}(after: $after) { owner text reader execution cursor }
      }`;
      client.subscribe<{ note: Note }>(
        { query, operationName, variables: { after } },
        {
          next: (result) => (result.errors ? errors.push(result.errors) : notes.push(result.data!.note)),
          error: (error) => errors.push(error),
          complete() {},
        },
      );
      return { tenant, field, shared: operationName === 'Shared', notes, errors };
    }),
  );
  return { subscribers, close };
}
