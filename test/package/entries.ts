import { exports as exported, name, peerDependencies } from '../../package.json';

/** The libraries that each subpath loads by its own `require`. It may load no other. */
const LIBRARIES: Record<string, string[]> = {
  '.': [],
  './execution': ['graphql'],
  './jit': ['graphql'],
  './graphql-ws': ['graphql', 'graphql-ws'],
  './http': ['graphql'],
  './loaders': ['dataloader'],
  './live': ['graphql'],
  './mqtt': ['mqtt'],
  './adapters': [],
  './presence': [],
  './postgres': [],
  './otel': ['@opentelemetry/api'],
  './client': [],
};

/** Every subpath in `exports`. One that the table lacks has no `libraries`, and fails its tests. */
export const ENTRIES = Object.entries(exported).flatMap(([subpath, target]) =>
  typeof target === 'string'
    ? []
    : {
        specifier: name + subpath.slice(1),
        source: target.default.replace('./dist/', './src/').replace(/\.js$/, '.ts'),
        hasModuleBuild: 'import' in target,
        libraries: LIBRARIES[subpath],
      },
);

/** The peers, as arguments for `npm install`. */
export const PEERS = Object.entries(peerDependencies).map(([peer, range]) => `${peer}@${range}`);

/** A program that loads an entry and prints, as JSON, the libraries that the package's own files required. */
export const printLibraries = (entry: string) => `
  require(${JSON.stringify(entry)});
  const libraryOf = ({ id }) => /.*node_modules\\/((?:@[^/]+\\/)?[^/]+)/.exec(id.replaceAll('\\\\', '/'))?.[1];
  const own = new Set([require.cache[require.resolve(${JSON.stringify(entry)})]]);
  const libraries = new Set();
  for (const parent of own) {
    for (const child of parent.children) {
      if (libraryOf(child) === libraryOf(parent)) own.add(child);
      else libraries.add(libraryOf(child));
    }
  }
  console.log(JSON.stringify([...libraries].sort()));`;
