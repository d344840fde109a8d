import { fromConda } from '../support/programs';

const SERVERS = {
  'redis-6.2': { names: ['redis-server'], spec: 'redis-server=6.2' },
  valkey: { names: ['valkey-server'], spec: 'valkey-server' },
};

/** conda-forge's build of one of the servers that the package supports. */
export function binaryOf(folder: keyof typeof SERVERS) {
  const { names, spec } = SERVERS[folder];
  return fromConda({ names, conda: { spec, folder } });
}
