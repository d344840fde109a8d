import { mkdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { run } from '../../devkit/run';
import { FENCE, read } from '../support/samples';

const PACKAGES = [
  '@graphql-codegen/cli@7',
  '@graphql-codegen/typescript@6',
  '@graphql-codegen/typescript-resolvers@6',
  'graphql@16',
];

// The page fences its resolvers as `mts`, which test/docs/pages.test.ts leaves alone: they need the generated file.
function block(language: string) {
  const found = [...read('docs/api.md').matchAll(FENCE)].find((match) => match[2] === language);
  if (!found) throw new Error(`docs/api.md has no ${language} block`);
  return found[3]!;
}

/** Installs GraphQL Code Generator in a new folder, runs it as the recipe says, and gives what it wrote. */
export async function generateResolverTypes(cwd: string) {
  await mkdir(cwd);
  await writeFile(join(cwd, 'package.json'), '{ "private": true }');
  await writeFile(join(cwd, 'schema.graphql'), block('graphql'));
  await writeFile(join(cwd, 'codegen.yml'), block('yaml'));
  const flags = ['--prefer-offline', '--no-audit', '--no-fund', '--ignore-scripts'];
  await run('npm', ['install', ...flags, ...PACKAGES], { cwd, timeout: 220_000 });
  await run(join(cwd, 'node_modules/.bin/graphql-codegen'), [], { cwd });
  return readFile(join(cwd, 'generated.ts'), 'utf8');
}

const resolvers = block('mts');

/** The recipe's resolvers, and copies with one mistake each. */
export const RECIPE = {
  'resolvers.mts': resolvers,
  'wrong-topic.mts': resolvers.replace('messageAdded: Message }', 'messageAdded: { text: string } }'),
  'wrong-map.mts': resolvers.replace('({ messageInRoom: messageAdded })', '({ messageAdded })'),
  'wrong-publish.mts': `${resolvers}pubsub.publish('message.added', { messageAdded: { room: 'a', text: 7 } });`,
  'wrong-argument.mts': resolvers.replace('args!.rooms', 'args!.nope'),
};
