/** Matches a comment, a block string or a string, which are skipped, or else a name or a bracket. */
const TOKEN = /#.*|"""(?:\\"""|[^])*?"""|"(?:\\.|[^"\\])*"|\w+|[@{}()]/g;

/** The part of a definition in a parsed document that is read here. */
interface Definition {
  readonly kind: string;
  readonly operation?: string;
  readonly directives?: readonly { readonly name: { readonly value: string } }[] | undefined;
}

interface RoutedRequest {
  readonly query: string | { readonly definitions: readonly Definition[] };
  readonly operationName?: string | null | undefined;
}

/**
 * Whether an operation is a subscription or a `@live` query, and so needs a link that streams. It takes an operation of
 * Apollo Client or urql as it is, or any request whose `query` is a text or a parsed document with one operation.
 */
export function isLongLived({ query, operationName }: RoutedRequest): boolean {
  if (typeof query === 'string') return Boolean(kindOf(query, operationName));
  return query.definitions.some(
    ({ operation, directives }) =>
      operation === 'subscription' || directives?.some(({ name }) => name.value === 'live'),
  );
}

/**
 * Says what a request runs. It gives `false` if that has one result, and `undefined` if
 * the text doesn't say, as with a persisted query.
 * This reads only the outline of the document, because a GraphQL parser would be many times the size of this entry.
 * @internal
 */
export function kindOf(
  query: string | undefined,
  operationName?: string | null,
): 'subscription' | 'live' | false | undefined {
  let depth = 0;
  /** What stands before the present definition's first brace, such as `query`, `Board`, `@` and `live`. */
  let heading: string[] = [];
  for (const token of query?.match(TOKEN) ?? []) {
    if (token === '{' && !depth) {
      const [keyword, name] = heading;
      if (keyword !== 'fragment' && (!operationName || name === operationName))
        return keyword === 'subscription' ? keyword : /@,live\b/.test(heading.join()) && 'live';
      heading = [];
    }
    if (token === '{' || token === '(') depth++;
    else if (token === '}' || token === ')') depth--;
    else if (!depth && /^[@\w]/.test(token)) heading.push(token);
  }
  return undefined;
}
