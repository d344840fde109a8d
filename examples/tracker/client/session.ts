import { makeVar } from '@apollo/client';
import type { Account, Page } from '../operations';

/** What the server has put in the page: who may sign in, or else who has and their first board. */
export const initial: { accounts?: Account[]; me?: Account; board?: Page } = JSON.parse(
  document.getElementById('initial-data')!.textContent,
);

export const isRemovedVar = makeVar(false);

/** Without a timeout, a request on a connection that has gone silent would never fail. */
const post = (url: RequestInfo | URL, init?: RequestInit) =>
  fetch(url, { ...init, method: 'POST', signal: AbortSignal.timeout(10_000) });

async function fetchToken() {
  const response = await post(`/token/${encodeURIComponent(initial.me!.id)}`);
  if (response.status === 401) location.reload();
  if (response.status === 403) isRemovedVar(true);
  if (!response.ok) throw new Error(`Got no token: ${response.status}`);
  return `Bearer ${await response.json()}`;
}

let token: Promise<string> | undefined;

/** Call this when a server has refused the token. The next request then fetches a new one. */
export function dropToken() {
  token = undefined;
}

export async function credentials() {
  try {
    return { authorization: await (token ??= fetchToken()) };
  } catch (error) {
    dropToken();
    throw error;
  }
}

export const fetchWithToken: typeof fetch = async (url, init) => {
  async function send() {
    const headers = new Headers(init?.headers);
    headers.set('authorization', (await credentials()).authorization);
    return post(url, { ...init, headers });
  }
  const response = await send();
  if (response.status !== 401) return response;
  dropToken();
  return send();
};
