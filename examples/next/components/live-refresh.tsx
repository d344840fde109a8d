'use client';

import { useRouter } from 'next/navigation';
import { useEffect, useEffectEvent, useState } from 'react';

/** Renders the server components again whenever the topic isn't at the position at which they were rendered. */
export function LiveRefresh({ position }: { position: string | null }) {
  const router = useRouter();
  const [live, setLive] = useState(false);
  const onPosition = useEffectEvent((latest: string) => {
    setLive(true);
    if (latest !== position) router.refresh();
  });

  useEffect(() => {
    let source: EventSource;
    let timer: number | undefined;
    function connect() {
      source = new EventSource('/changes');
      source.onmessage = (event) => onPosition(event.data);
      // An EventSource would reconnect by itself, but not after an error status, such as a proxy's 502.
      source.onerror = () => {
        setLive(false);
        source.close();
        timer = window.setTimeout(connect, 500 + Math.random() * 1000);
      };
    }
    connect();
    return () => {
      source.close();
      window.clearTimeout(timer);
    };
  }, []);

  return <p role="status">{live ? 'Live' : 'Connecting'}</p>;
}
