'use server';

import { postRaise, PRODUCT_IDS } from '../lib/backend';
import { getProductCache, getPubSub } from '../lib/redis';

/** Raises the price of a product, such as `tea/sencha`, or of a whole category, such as `tea`. */
export async function raisePrices(path: string) {
  // Anyone can call an action with any argument. A real shop would also check who is calling.
  const ids = PRODUCT_IDS.filter((id) => id === path || id.startsWith(`${path}/`));
  if (ids.length === 0) throw new Error('There is no such product or category');

  // The order matters: a page that hears of the change must no longer find the old price in the cache.
  await postRaise(ids);
  await getProductCache().invalidate(`catalog/${path}`);
  await getPubSub().publish('catalog.changed', { path });
}
