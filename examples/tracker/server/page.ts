import { readFile } from 'node:fs/promises';
import express, { type Request } from 'express';
import { execute } from 'graphql';
import { BOARD, FIRST_VIEW } from '../operations';
import { isMember, listAccounts, readSession } from './auth';
import { contextOf, schema } from './schema';

const template = await readFile('dist/client/index.html', 'utf8');

/** What the page needs for its first render, so that it needn't wait for a request. */
async function initialData(request: Request) {
  const me = await readSession(request);
  if (!me) return { accounts: await listAccounts() };
  // A page without a board finds out for itself whether its user was removed or the database is down.
  if (!(await isMember(me.id).catch(() => false))) return { me };
  const contextValue = contextOf(me);
  const { data } = await execute({ schema, document: BOARD, variableValues: FIRST_VIEW, contextValue });
  return { me, board: data?.board };
}

export const page = express.Router();

page.use('/assets', express.static('dist/client/assets', { immutable: true, maxAge: '1y' }));
page.get('/', async (request, response) => {
  // With `<` escaped, no text in the data can end the script element.
  const json = JSON.stringify(await initialData(request)).replaceAll('<', '\\u003c');
  const script = `<script id="initial-data" type="application/json">${json}</script>`;
  // The browser may keep the page, but must ask before using it again. Express adds the ETag, and answers 304.
  response.set('Cache-Control', 'private, no-cache');
  response.set('Content-Security-Policy', "default-src 'self'; img-src data:; frame-ancestors 'none'");
  response.send(template.replace('<!-- initial data -->', () => script));
});
