/** Matches a comment, a block string or a string, which are skipped, or else a name or a bracket. */
const TOKEN = /#.*|"""(?:\\"""|[^])*?"""|"(?:\\.|[^"\\])*"|[@$]?\w+|[{}()]/g;

/**
 * Whether a request runs a subscription. It gives `undefined` if the text doesn't say, as with a persisted query.
 * This reads only the outline of the document, because a GraphQL parser would be many times the size of this entry.
 */
export function isSubscription(query: string, operationName?: string | null): boolean | undefined {
  let depth = 0;
  /** The names before the present definition's first brace, such as `subscription` and `OnMessage`. */
  let heading: string[] = [];
  for (const token of query.match(TOKEN) ?? []) {
    if (token === '{' && depth === 0) {
      const [keyword, name] = heading;
      if (keyword !== 'fragment' && (!operationName || name === operationName))
        return keyword === 'subscription';
      heading = [];
    }
    if (token === '{' || token === '(') depth++;
    else if (token === '}' || token === ')') depth--;
    else if (depth === 0 && /^\w/.test(token)) heading.push(token);
  }
  return undefined;
}
