import { parseArgs } from 'node:util';

export const HELP = `Usage: graphql-redis-pubsub <command> [options]

doctor                 Checks that Redis can carry the features that you use
  --features <list>    Any of durable, ids, revocations, live and presence, with commas between
  --replicas <count>   The engines' durable.replicas
  --no-persistence     Accepts that a restart of Redis loses history

inspect                Shows why a subscriber gets nothing. Servers need inspect: true
  --tag <tag>          Only subscriptions whose guard has this tag
  --topic <topic>      Only subscriptions to this topic

tail <topic>...        Prints messages as they are published
  --pattern            Takes the topics as Redis globs

Every command
  --url <url>          Default: REDIS_URL, which also keeps a password out of the list of processes
  --sentinel <name>    The URL is a sentinel's, and this is the primary's name. The URL's credentials
                       are for the primary, and REDIS_SENTINEL_PASSWORD is for the sentinel
  --cluster            The URL is that of any node of a Cluster
  --sharded            The engines' sharded
  --prefix <text>      The engines' prefix
  --key-prefix <text>  The Redis client's keyPrefix
  --tls                Uses TLS, as a rediss:// URL or any of the next three does
  --ca, --cert, --key <file>
  --json               Prints JSON. For tail, each message is one line
  -h, --help

The exit code is 1 after a problem, and 2 after a mistake in the command.
`;

const text = { type: 'string' } as const;
const flag = { type: 'boolean' } as const;

const COMMON = {
  url: text,
  sentinel: text,
  cluster: flag,
  sharded: flag,
  prefix: text,
  'key-prefix': text,
  tls: flag,
  ca: text,
  cert: text,
  key: text,
  json: flag,
  help: { ...flag, short: 'h' },
};
const COMMANDS = {
  doctor: { features: text, replicas: text, 'no-persistence': flag },
  inspect: { tag: text, topic: text },
  tail: { pattern: flag },
};
const OPTIONS = { ...COMMON, ...COMMANDS.doctor, ...COMMANDS.inspect, ...COMMANDS.tail };

/** A mistake in the command. Its message repeats no value, because a misplaced one may be a password. */
export class UsageError extends Error {}

/** The options, and the topics of `tail`. */
export type Arguments = ReturnType<typeof parse>['values'] & { topics: string[] };

/** Reads the command line, or throws a `UsageError`. */
export function readArguments(argv: string[]): [command: keyof typeof COMMANDS | 'help', args: Arguments] {
  const { values, positionals } = parse(argv);
  const [name = '', ...topics] = positionals;
  const args = { ...values, topics };
  if (values.help || name === 'help') return ['help', args];
  if (positionals.some((value) => /^(redis|valkey)s?:\/\//i.test(value)))
    throw new UsageError('Give the URL as --url or REDIS_URL');
  if (!Object.hasOwn(COMMANDS, name)) throw new UsageError('The command must be doctor, inspect or tail');
  const command = name as keyof typeof COMMANDS;
  const foreign = Object.keys(values).find((key) => !(key in COMMON || key in COMMANDS[command]));
  if (foreign) throw new UsageError(`${command} has no option --${foreign}`);
  if (command === 'tail' && topics.length === 0) throw new UsageError('tail needs a topic');
  if (command !== 'tail' && topics.length > 0) throw new UsageError(`${command} takes only options`);
  return [command, args];
}

function parse(args: string[]) {
  try {
    return parseArgs({ args, options: OPTIONS, allowPositionals: true });
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    // Node's other messages name only options of ours.
    if (code !== 'ERR_PARSE_ARGS_UNKNOWN_OPTION')
      throw new UsageError(message.split('\n')[0]!.replace(/\.$/, ''));
    throw new UsageError(`Unknown option${/^Unknown option( '--?[a-z-]+')/.exec(message)?.[1] ?? ''}`);
  }
}
