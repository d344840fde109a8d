// A session is a long-lived JWT in a cookie that scripts can't read. The page trades it for short-lived access
// tokens, and only those are good for GraphQL.
import express, { type Request } from 'express';
import { jwtVerify, SignJWT } from 'jose';
import type { Account } from '../operations';
import { select } from './database';
import { setting } from './settings';

const secret = new TextEncoder().encode(setting('JWT_SECRET'));
const SECONDS = { session: 8 * 3600, access: Number(process.env.TOKEN_SECONDS ?? 300) };

export type Claims = Account & { exp: number };

const sign = (audience: keyof typeof SECONDS, account: Account) =>
  new SignJWT(account)
    .setProtectedHeader({ alg: 'HS256' })
    .setAudience(audience)
    .setExpirationTime(`${SECONDS[audience]}s`)
    .sign(secret);

const verify = (audience: keyof typeof SECONDS, token = '') =>
  jwtVerify<Claims>(token, secret, { audience, algorithms: ['HS256'], requiredClaims: ['exp'] }).then(
    ({ payload }): Claims => payload,
    () => undefined,
  );

export const readToken = (authorization: unknown) =>
  verify('access', typeof authorization === 'string' ? authorization.replace(/^Bearer /i, '') : '');

export const readSession = (request: Request) =>
  verify('session', request.headers.cookie?.match(/(?:^|; )tracker=([^;]+)/)?.[1]);

const ACCOUNTS = 'select id, team, name, is_admin as "isAdmin" from users where not is_removed';
export const listAccounts = () => select<Account>(`${ACCOUNTS} order by team, name`);
const findAccount = async (id: unknown) => (await select<Account>(`${ACCOUNTS} and id = $1`, [id])).at(0);
export const isMember = async (id: string) => (await findAccount(id)) !== undefined;

export const auth = express.Router();

// This believes whatever name it is given. Put your identity provider here.
auth.post('/sign-in', express.urlencoded(), async (request, response) => {
  const account = await findAccount(request.body?.user);
  const cookie = { httpOnly: true, sameSite: 'strict', secure: request.secure } as const;
  if (account) response.cookie('tracker', await sign('session', account), cookie);
  response.redirect(303, '/');
});

auth.post('/sign-out', (_, response) => response.clearCookie('tracker').redirect(303, '/'));

auth.post('/token/:user', async (request, response) => {
  const session = await readSession(request);
  // The page names its user, because another tab may have signed in as someone else.
  if (session?.id !== request.params.user) return void response.sendStatus(401);
  const account = await findAccount(session.id);
  if (!account) return void response.sendStatus(403);
  response.json(await sign('access', account));
});
