import { fromConda } from '../../devkit/programs';

/** The servers that the package supports. `info` is how each names itself in its answer to INFO. */
export const SERVERS = {
  'redis-6.2': { names: ['redis-server'], spec: 'redis-server=6.2', info: 'redis_version:6.2.' },
  'redis-7': { names: ['redis-server'], spec: 'redis-server=7', info: 'redis_version:7.' },
  'redis-8': { names: ['redis-server'], spec: 'redis-server=8', info: 'redis_version:8.' },
  valkey: { names: ['valkey-server'], spec: 'valkey-server', info: 'valkey_version:' },
};

export type Server = keyof typeof SERVERS;

/** conda-forge's build of one of them. */
export function binaryOf(folder: Server) {
  const { names, spec } = SERVERS[folder];
  return fromConda({ names, conda: { spec, folder } });
}
