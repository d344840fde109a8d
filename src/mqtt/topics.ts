const LONGEST = 65_535;
/** Mosquitto's limit, past which it ends the connection. */
const MOST_LEVELS = 201;

/** A broker may end the connection over any of these, and Mosquitto does. */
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

/** Why a topic can't be published to, if so. */
export function faultOfTopic(topic: string, prefix: string): string | undefined {
  if (WILDCARD.test(topic)) return 'it holds a wildcard';
  return topic === '' ? 'it is empty' : faultOfText(prefix + topic);
}

/** Why a filter can't be subscribed to, if so. */
export function faultOfFilter(filter: string, prefix: string): string | undefined {
  const [share, rest] = splitShare(filter);
  if (rest === '') return 'it is empty';
  const fault = faultOfText(share + prefix + rest);
  if (fault) return fault;
  if (share === '' && /^\$share(\/|$)/.test(rest)) return '$share must be followed by a group and a filter';
  if (/#./su.test(rest)) return '# must come last';
  if (/[^/][+#]|\+[^/]/.test(rest)) return 'a wildcard must be a whole level';
  const splitsLevel = WILDCARD.test(rest[0]!) && prefix !== '' && !prefix.endsWith('/');
  return splitsLevel ? 'it starts with a wildcard, so prefix must end with /' : undefined;
}

function faultOfText(text: string): string | undefined {
  if (text.length > LONGEST / 3 && Buffer.byteLength(text) > LONGEST)
    return `it has more than ${LONGEST} bytes`;
  if (FORBIDDEN.test(text)) return 'it holds NUL, another control character or a noncharacter';
  const tooDeep = text.length >= MOST_LEVELS && text.split('/').length > MOST_LEVELS;
  return tooDeep ? `it has more than ${MOST_LEVELS} levels` : undefined;
}
