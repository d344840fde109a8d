import { connection } from 'next/server';
import { LiveRefresh } from '../components/live-refresh';
import { ProductRow, RaiseButton, TotalStock } from '../components/products';
import { PRODUCT_IDS } from '../lib/backend';
import { getPubSub } from '../lib/redis';

export default async function Page() {
  // Renders the page for each request, and not during the build.
  await connection();
  // The position is taken before anything is loaded, so a change that the page lacks always has a later one.
  const position = await getPubSub()
    .position('catalog.changed')
    .catch(() => null);

  return (
    <main>
      <h1>Shop</h1>
      <TotalStock ids={PRODUCT_IDS} />
      <table cellPadding={6}>
        <tbody>
          {PRODUCT_IDS.map((id) => (
            <ProductRow key={id} id={id} />
          ))}
        </tbody>
      </table>
      <RaiseButton path="tea" label="Raise all tea" />
      <LiveRefresh position={position} />
    </main>
  );
}
