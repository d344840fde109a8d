import { PubSubError } from '../errors';
import { isObject } from '../util/check';
import { quote } from '../util/quote';

const KEPT_FIELDS = ['name', 'code', 'errno', 'syscall', 'address', 'port'];

/**
 * The error codes that mean "not now" or "not on this node". After one of them, the command is known not to have run.
 */
const TRANSIENT_CODES = /^(LOADING|BUSY|MASTERDOWN|CLUSTERDOWN|TRYAGAIN|MOVED|ASK|READONLY|NOREPLICAS)$/;

/**
 * The parts of error messages that are removed. Redis repeats the arguments of a command that it doesn't know, and
 * ioredis repeats a reply that it didn't expect; either may hold a payload. ioredis also names its retry delay, which
 * would make each repeat of an error look like a new problem.
 */
const VARIABLE_TEXT =
  /(?:, with args beginning with|(?<=^Command queue state error)\.).*| Retrying from scratch after \d+ms\./s;

const POISON_MESSAGE = 'The server closed the connection each time that this call was sent';
const SIZE_HINT = "it may be over the server's proto-max-bulk-len or client-query-buffer-limit";

/** Copies a client's error without its command, whose arguments can hold a password or a payload. */
export function sanitize(error: unknown): Error {
  if (!isObject(error)) return new Error('The Redis client failed');
  const text = [error.message, error.code].find((value) => typeof value === 'string' && value !== '');
  const message = ((text ?? 'The Redis client failed') as string).replace(VARIABLE_TEXT, '');
  const clean = new Error(
    message,
    error.lastNodeError ? { cause: sanitize(error.lastNodeError) } : undefined,
  );
  for (const field of KEPT_FIELDS) {
    if (error[field] !== undefined && error[field] !== 'Error')
      Object.assign(clean, { [field]: error[field] });
  }
  return clean;
}

/** Whether Redis itself answered, so that the command is known not to have run. */
export function isReplyError(error: Error): boolean {
  return error.name === 'ReplyError';
}

/** Whether Redis refused the command for a reason that sending it again won't change. */
export function isPermanentRefusal(error: Error): boolean {
  return (
    isReplyError(error) &&
    !TRANSIENT_CODES.test(codeOf(error)) &&
    !error.message.startsWith('ERR max number of clients')
  );
}

/** Whether Redis can't store anything for now. */
export function isOutOfStorage(error: Error): boolean {
  return /^(OOM|MISCONF)$/.test(codeOf(error));
}

/** Whether the server refused to write because it is a replica. */
export function isReadOnlyError(error: Error): boolean {
  return codeOf(error) === 'READONLY';
}

/** Whether Redis turned down the user name or password. */
export function isAuthFailure(error: Error): boolean {
  return /\b(WRONGPASS|NOAUTH|ERR invalid password)\b/.test(error.message);
}

/** Why Redis refused, in words that are safe for a GraphQL client: its own text can name users and hosts. */
function reasonOf(error: Error): string {
  if (isAuthFailure(error)) return 'the user name or password is wrong or missing';
  if (/^ERR unknown command .s(publish|subscribe)/i.test(error.message))
    return 'sharded needs Redis 7 or later';
  if (error.message.startsWith(POISON_MESSAGE)) return 'it closed the connection at each attempt';
  if (error.message.startsWith('ERR Protocol error: invalid bulk length'))
    return 'it is over proto-max-bulk-len';
  if (/^ERR (DB index|SELECT is not allowed)|^NOPERM .*'select'/.test(error.message))
    return "the database can't be selected";
  const code = codeOf(error);
  if (code === 'NOPERM' || /ACL failure|can't (run this|access)/.test(error.message))
    return "the user's ACL doesn't allow it";
  if (code === 'OUTDATED')
    return `this needs Redis 6.2 or later, and the server's version is ${error.message.replace(/^OUTDATED /, '')}`;
  if (code === 'OOM') return 'it has reached maxmemory';
  return `it answered ${code || 'with an error'}`;
}

/** The error for work that waits on a client which won't connect again. */
export function clientEndedError(cause?: Error): PubSubError {
  return new PubSubError('CLOSED', 'The Redis client has been closed, or has given up connecting', { cause });
}

/** The error for a command whose connection ended before the reply. */
export function connectionLostError(): Error {
  return new Error('The connection was lost');
}

/** The cause that is reported when a command is given up because Redis closes the connection whenever it is sent. */
export function poisonCommandError(): Error {
  return new Error(`${POISON_MESSAGE}. If it is large, ${SIZE_HINT}`);
}

/** The error for a publish that Redis turned down. */
export function publishRefused(topic: string, cause: Error): PubSubError {
  const text = `Redis refused a message for ${quote(topic)}: ${reasonOf(cause)}`;
  return new PubSubError('PUBLISH_REFUSED', text, { cause });
}

/** The error for a subscription that Redis turned down. */
export function subscribeRefused(topic: string, cause: Error): PubSubError {
  const text = `Redis refused the subscription to ${quote(topic)}: ${reasonOf(cause)}`;
  return new PubSubError('SUBSCRIBE_REFUSED', text, { cause });
}

/**
 * Returns an error reply's code, which is its first word. Redis 6.2 puts its own text before the code of a command
 * that failed inside a script.
 */
function codeOf({ message }: Error): string {
  return (/^ERR Error running script.* -([A-Z]+) /.exec(message) ?? /^([A-Z]+)\b/.exec(message))?.[1] ?? '';
}
