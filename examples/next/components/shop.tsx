'use client';

// This calls `fetch`, and not `router.refresh()` or a server action. Those two can't be given a timeout, and a refresh
// that fails makes Next load the whole page, which then becomes the browser's error page.
import { useEffect, useRef, useState } from 'react';
import { keepCurrent, type Status } from '../lib/keep-current';
import type { ShopData } from '../lib/shop';

export function Shop({ initial }: { initial: ShopData }) {
  const [{ rows }, setShop] = useState(initial);
  const [status, setStatus] = useState<Status>('Connecting');

  useEffect(() => {
    async function refresh(signal: AbortSignal) {
      const response = await fetch('/shop', { signal, cache: 'no-store' });
      if (!response.ok) throw new Error(`The server answered with ${response.status}`);
      const shop: ShopData = await response.json();
      setShop(shop);
      return shop.position;
    }
    setShop(initial);
    return keepCurrent(initial.position, refresh, setStatus);
  }, [initial]);

  return (
    <main>
      <h1>Shop</h1>
      <table cellPadding={6}>
        <tbody>
          {rows.map(({ id, product, stock }) => (
            <tr key={id}>
              <th>{product?.name ?? id}</th>
              <td className="price">{product ? `€${product.price}` : 'Price unavailable'}</td>
              <td className="stock">{stock === null ? 'Stock unknown' : `${stock} left`}</td>
              <td>
                <RaiseButton path={id} label={`Raise ${product?.name ?? id}`} />
              </td>
            </tr>
          ))}
        </tbody>
      </table>
      <RaiseButton path="tea" label="Raise all tea" />
      <p role="status">{status}</p>
    </main>
  );
}

function RaiseButton({ path, label }: { path: string; label: string }) {
  // The button is disabled until the script has loaded, so that no press is lost.
  const [state, setState] = useState<'busy' | 'ready' | 'failed'>('busy');
  useEffect(() => setState('ready'), []);

  // A raise keeps its key until it is confirmed, so it counts once however often it is sent.
  const key = useRef<string>(undefined);

  async function raise() {
    setState('busy');
    key.current ??= crypto.getRandomValues(new Uint32Array(4)).join('-');
    const headers = { 'idempotency-key': key.current };
    const init = { method: 'PATCH', headers, signal: AbortSignal.timeout(10_000) };
    const response = await fetch(`/shop?${new URLSearchParams({ path })}`, init).catch(() => null);
    if (response?.ok) key.current = undefined;
    setState(response?.ok ? 'ready' : 'failed');
  }

  return (
    <>
      <button disabled={state === 'busy'} onClick={raise}>
        {label}
      </button>
      {state === 'failed' && (
        <span role="alert"> The price may not have changed. It is safe to try again.</span>
      )}
    </>
  );
}
