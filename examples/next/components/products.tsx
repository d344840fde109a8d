import { raisePrices } from '../app/actions';
import { loadProduct, loadStock } from '../lib/loaders';

export async function ProductRow({ id }: { id: string }) {
  const product = await loadProduct(id);
  return (
    <tr>
      <th>{product?.name ?? id}</th>
      <td className="price">{product ? `€${product.price}` : 'Price unavailable'}</td>
      <td className="stock">
        <Stock id={id} />
      </td>
      <td>
        <RaiseButton path={id} label={`Raise ${product?.name ?? id}`} />
      </td>
    </tr>
  );
}

/** `TotalStock` has already asked for this key, so this load costs no call. */
async function Stock({ id }: { id: string }) {
  const stock = await loadStock(id);
  return stock === null ? 'Stock unknown' : `${stock} left`;
}

export async function TotalStock({ ids }: { ids: string[] }) {
  const counts = await Promise.all(ids.map(loadStock));
  if (!counts.every((count) => count !== null)) return <p>The stock is unknown.</p>;
  return <p>{counts.reduce((sum, count) => sum + count, 0)} items are in stock.</p>;
}

export function RaiseButton({ path, label }: { path: string; label: string }) {
  return (
    <form action={raisePrices.bind(null, path)}>
      <button>{label}</button>
    </form>
  );
}
