import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { accessSync, constants, realpathSync, statSync } from 'node:fs';
import { mkdir, rm, symlink } from 'node:fs/promises';
import { basename, delimiter, dirname, join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { hasContainerEngine } from './container';

/** A program that the tests need, and the places to look for it. */
export interface Program {
  /** Names of its executable, best first. */
  names: string[];
  /** The environment variable that can name the executable. */
  variable?: string;
  /** Where packages put it outside the PATH, best first. */
  folders?: string[];
  /** Its conda-forge package, if there is one, and the folder of the cache that holds it. */
  conda?: { spec: string; folder: string };
}

/** Where a Redis server comes from. */
export type RedisSource = { binary: string } | { image: string };

/** The program wasn't found anywhere. The message says how to get it. */
export class ProgramNotFoundError extends Error {
  override name = 'ProgramNotFoundError';
}

/** The server that tests, benchmarks and examples run on. */
export const REDIS: Program = {
  names: ['redis-server', 'valkey-server'],
  variable: 'REDIS_SERVER_BIN',
  conda: { spec: 'redis-server=8', folder: 'redis-8' },
};

const REDIS_IMAGE = 'redis:8-alpine';
const INSTALL_TIMEOUT_MS = 300_000;

/**
 * Finds Redis: `REDIS_SERVER_BIN`, the PATH, a container, then conda-forge. `NO_CONTAINERS=1` leaves out the
 * container.
 */
export async function findRedis(env = process.env, hasEngine = hasContainerEngine): Promise<RedisSource> {
  const binary = findInstalled(REDIS, env);
  if (binary) return { binary };
  if (!env.NO_CONTAINERS && (await hasEngine())) return { image: REDIS_IMAGE };
  return { binary: await fromConda(REDIS, env, ['start a Docker engine']) };
}

/** Finds an executable: the program's environment variable, the PATH, its folders, then conda-forge. */
export async function findProgram(program: Program, env = process.env): Promise<string> {
  return findInstalled(program, env) ?? fromConda(program, env);
}

/** Finds a tool such as `redis-benchmark`, preferring the one that came with the server in use. */
export async function findRedisTool(name: string, env = process.env): Promise<string> {
  const names = [name, name.replace(/^redis-/, 'valkey-')];
  const server = await findRedis(env);
  const sibling = 'binary' in server ? search(names, [dirname(realpathSync(server.binary))]) : undefined;
  return sibling ?? findProgram({ names, conda: REDIS.conda }, env);
}

/**
 * Gives conda-forge's build of a program, whatever the PATH has, installing it on first use into
 * `.cache/conda` or `CONDA_CACHE_DIR`.
 */
export async function fromConda(program: Program, env = process.env, advice: string[] = []): Promise<string> {
  if (!program.conda) throw notFound(program, advice);
  const prefix = resolve(env.CONDA_CACHE_DIR || join(__dirname, '../.cache/conda'), program.conda.folder);
  const cached = () => search(program.names, [join(prefix, 'bin'), join(prefix, 'sbin')]);
  let binary = cached();
  if (binary) return binary;

  const micromamba = search(['micromamba'], pathOf(env));
  if (!micromamba) {
    throw notFound(program, [...advice, 'install micromamba, which fetches it from conda-forge']);
  }
  try {
    await install(micromamba, program.conda.spec, prefix, env);
  } catch (error) {
    throw notFound(program, [...advice, `fix this failure of micromamba: ${(error as Error).message}`]);
  }
  binary = cached();
  if (!binary) throw notFound(program, [...advice, `delete ${prefix}, which is incomplete`]);
  return binary;
}

// Each caller installs into a folder of its own, and the first to finish links it into place. So there is no
// lock to go stale, and nobody sees half an installation.
async function install(micromamba: string, spec: string, prefix: string, env: NodeJS.ProcessEnv) {
  const own = `${prefix}.${randomUUID().slice(0, 8)}`;
  console.error(`Fetching ${spec} from conda-forge into ${prefix}`);
  await mkdir(dirname(prefix), { recursive: true });
  try {
    const args = ['create', '--yes', '--quiet', '--prefix', own, '--override-channels', '-c', 'conda-forge'];
    await promisify(execFile)(micromamba, [...args, spec], { env, timeout: INSTALL_TIMEOUT_MS });
    await symlink(basename(own), prefix);
  } catch (error) {
    await rm(own, { recursive: true, force: true });
    if ((error as NodeJS.ErrnoException).code !== 'EEXIST') throw error;
  }
}

function findInstalled(
  { names, variable, folders = [] }: Program,
  env: NodeJS.ProcessEnv,
): string | undefined {
  const named = variable && env[variable];
  if (!named) return search(names, [...pathOf(env), ...folders]);
  const binary = search([named], named === basename(named) ? pathOf(env) : ['.']);
  // Going on to the next place would quietly test another server than the one asked for.
  if (!binary) throw new Error(`${variable} is "${named}", which is not an executable file`);
  return binary;
}

function notFound({ names, variable }: Program, advice: string[]): ProgramNotFoundError {
  const ways = [
    `put ${names.join(' or ')} on the PATH, for example with apt or Homebrew`,
    ...(variable ? [`set ${variable} to the path of the executable`] : []),
    ...advice,
  ];
  return new ProgramNotFoundError(
    [`Found no ${names[0]}. Do one of these:`, ...ways.map((way) => `  - ${way}`)].join('\n'),
  );
}

function pathOf(env: NodeJS.ProcessEnv): string[] {
  return (env.PATH ?? '').split(delimiter).filter(Boolean);
}

function search(names: string[], folders: string[]): string | undefined {
  return names.flatMap((name) => folders.map((folder) => resolve(folder, name))).find(isExecutable);
}

function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return statSync(path).isFile();
  } catch {
    return false;
  }
}
