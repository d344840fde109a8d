// The peer range allows graphql 15, so that an application on it can install the package for its root entry. The
// subpaths that execute operations import this file first. Without it, they would fail at the first subscription,
// with an error from within graphql that doesn't name the cause.
import { version, versionInfo } from 'graphql';

// A mock of graphql may have no `versionInfo`.
const { major = Infinity, minor = 0 } = (versionInfo as Partial<typeof versionInfo> | undefined) ?? {};

if (major < 16 || (major === 16 && minor < 6)) {
  throw new Error(
    `graphql-redis-pubsub: the subpaths that execute operations need graphql 16.6 or later, but graphql ${version} is ` +
      'installed. Upgrade graphql, or do without them: the root entry works with graphql 15.',
  );
}
