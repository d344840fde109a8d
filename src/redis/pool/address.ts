/** The address of a Cluster node or a sentinel. */
export interface HostAndPort {
  host: string;
  port: number;
}

/** Splits `host:port`. The host may be an IPv6 address. */
export function parseAddress(address: string): HostAndPort {
  const colon = address.lastIndexOf(':');
  return { host: address.slice(0, colon), port: Number(address.slice(colon + 1)) };
}

/** The reverse of `parseAddress`. */
export function formatAddress({ host, port }: HostAndPort): string {
  return `${host}:${port}`;
}
