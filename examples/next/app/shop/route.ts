import type { NextRequest } from 'next/server';
import { postRaise, PRODUCT_IDS } from '../../lib/backend';
import { announce } from '../../lib/outbox';
import { loadShop } from '../../lib/shop';

export const GET = async () => Response.json(await loadShop(), { headers: { 'cache-control': 'no-store' } });

/**
 * Raises the price of a product, such as `tea/sencha`, or of a whole category, such as `tea`. Another site's page can't
 * send a PATCH. A real shop would also check who is calling.
 */
export async function PATCH(request: NextRequest) {
  const path = request.nextUrl.searchParams.get('path') ?? '';
  const ids = PRODUCT_IDS.filter((id) => id === path || id.startsWith(`${path}/`));
  if (ids.length === 0) return new Response('There is no such product or category', { status: 404 });
  const key = request.headers.get('idempotency-key');
  if (!key || key.length > 50)
    return new Response('Send an Idempotency-Key of 1 to 50 characters', { status: 400 });

  await announce(await postRaise(ids, path, key));
  return new Response();
}
