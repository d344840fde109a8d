const MAX_TOPIC_BYTES = 65_535;
/** Mosquitto disconnects a client that uses a topic with more levels than this. */
const MAX_LEVELS = 201;

/** A broker may disconnect a client whose topic holds any of these characters, and Mosquitto does. */
const FORBIDDEN = /[\p{Cc}\p{Noncharacter_Code_Point}]/u;
const WILDCARD = /[+#]/;
const SHARED = /^\$share\/[^/+#]+\//;

/** Whether text can be part of a topic as it is. */
export function isLiteral(text: string): boolean {
  return !WILDCARD.test(text) && !FORBIDDEN.test(text);
}

/** Whether a filter can match a topic other than its own text. */
export function isPattern(filter: string): boolean {
  return WILDCARD.test(filter) || SHARED.test(filter);
}

/** Splits the `$share/<group>/` of a shared subscription from the part that matches topics. */
export function splitShare(filter: string): [share: string, rest: string] {
  const share = SHARED.exec(filter)?.[0] ?? '';
  return [share, filter.slice(share.length)];
}

/** Whether some topic matches both filters. */
export function overlap(one: string, other: string): boolean {
  // A filter that starts with a wildcard doesn't match the broker's own topics.
  if (one.startsWith('$') !== other.startsWith('$')) return false;
  const [these, those] = [one.split('/'), other.split('/')];
  for (let index = 0; index < Math.max(these.length, those.length); index++) {
    const levels = [these[index], those[index]];
    if (levels.includes('#')) return true;
    if (levels.includes(undefined) || (levels[0] !== levels[1] && !levels.includes('+'))) return false;
  }
  return true;
}

/** Returns the reason why a topic can't be published to, or `undefined` if it can. */
export function whyInvalidTopic(topic: string, prefix: string): string | undefined {
  if (WILDCARD.test(topic)) return 'it holds a wildcard';
  return topic === '' ? 'it is empty' : whyInvalidText(prefix + topic);
}

/** Returns the reason why a filter can't be subscribed to, or `undefined` if it can. */
export function whyInvalidFilter(filter: string, prefix: string): string | undefined {
  const [share, rest] = splitShare(filter);
  if (rest === '') return 'it is empty';
  const fault = whyInvalidText(share + prefix + rest);
  if (fault) return fault;
  if (share === '' && /^\$share(\/|$)/.test(rest)) return '$share must be followed by a group and a filter';
  if (/#./su.test(rest)) return '# must come last';
  if (/[^/][+#]|\+[^/]/.test(rest)) return 'a wildcard must be a whole level';
  const splitsLevel = WILDCARD.test(rest[0]!) && prefix !== '' && !prefix.endsWith('/');
  return splitsLevel ? 'it starts with a wildcard, so prefix must end with /' : undefined;
}

function whyInvalidText(text: string): string | undefined {
  if (text.length > MAX_TOPIC_BYTES / 3 && Buffer.byteLength(text) > MAX_TOPIC_BYTES)
    return `it has more than ${MAX_TOPIC_BYTES} bytes`;
  if (FORBIDDEN.test(text)) return 'it holds NUL, another control character or a noncharacter';
  const tooDeep = text.length >= MAX_LEVELS && text.split('/').length > MAX_LEVELS;
  return tooDeep ? `it has more than ${MAX_LEVELS} levels` : undefined;
}
