import {
  type ASTNode,
  type DocumentNode,
  getOperationAST,
  type GraphQLSchema,
  Kind,
  type Source,
  visit,
} from 'graphql';
import { LruCache } from '../../util/lru-cache';
import { hashOf } from '../key-parts';
import { fingerprint } from '../operation-syntax';
import { copyTree, freezeTree, isImmutable } from '../prepared-operation';
import { IS_17 } from './graphql-version';
import { OperationPlan } from './operation-plan';

/** The bounds of one schema's cache. Clients choose the operations, so it needs them. */
const LIMITS = { entries: 1000, bytes: 32 * 2 ** 20, bytesPerEntry: 2 * 2 ** 20 };

// A plan keeps its document alive. These estimate the nodes from their fingerprint, and the tokens from the text.
const BYTES_PER_FINGERPRINT_CHARACTER = 16;
const BYTES_PER_SOURCE_CHARACTER = 48;

/** Subscribers hold an entry and not its plan, so that an evicted plan is freed while they live on. */
interface CacheEntry {
  readonly key: string;
  plan: OperationPlan | undefined;
}

/** Keeps the plans of one schema's most recently used operations. */
export class PlanCache {
  private readonly entries: LruCache<string, CacheEntry>;

  constructor(
    private readonly schema: GraphQLSchema,
    private readonly limits = LIMITS,
  ) {
    this.entries = new LruCache(limits, (entry) => (entry.plan = undefined));
  }

  /** Finds or makes the entry of an operation. Returns `undefined` if the operation can't be compiled. */
  entryFor(document: DocumentNode, operationName: string | null | undefined): CacheEntry | undefined {
    const operation = getOperationAST(document, operationName);
    // The fields of a mutation run one after another, which a plan doesn't do.
    if (!operation || (operation.operation as string) === 'mutation') return undefined;
    const rootType = this.schema.getRootType(operation.operation);
    const syntax = fingerprint(document);
    const { layout, sourceLength, isUnsupported } = surveyDocument(document);
    const bytes = syntax.length * BYTES_PER_FINGERPRINT_CHARACTER + sourceLength * BYTES_PER_SOURCE_CHARACTER;
    if (!rootType || isUnsupported || bytes > this.limits.bytesPerEntry) return undefined;

    const key = hashOf(`${document.definitions.indexOf(operation)} ${syntax} ${layout}`);
    const known = this.entries.get(key);
    if (known) return known;
    const entry: CacheEntry = { key, plan: undefined };
    // Others will run this plan too, so neither one subscriber's document nor its resolvers may change it later.
    const own = isImmutable(document) ? document : freezeTree(copyTree(document));
    entry.plan = new OperationPlan(
      this.schema,
      own,
      getOperationAST(own, operationName)!,
      rootType,
      (added) => entry.plan && this.entries.grow(key, added),
    );
    this.entries.set(key, entry, bytes);
    return entry;
  }

  /** Returns an entry's plan, unless it has been evicted, and marks it as the most recently used. */
  use(entry: CacheEntry): OperationPlan | undefined {
    if (entry.plan) this.entries.touch(entry.key);
    return entry.plan;
  }
}

/** What the cache must know of a document, besides its syntax. */
interface Survey {
  /** The text, and where each node is in it. Errors point there, so only documents with one layout share a plan. */
  layout: string;
  sourceLength: number;
  /**
   * Whether it has what plans leave to graphql: the alias `__proto__`, which can't be assigned to a plain object, or one
   * of the additions of graphql 17.
   */
  isUnsupported: boolean;
}

function isNewIn17(node: ASTNode): boolean {
  if (node.kind === Kind.DIRECTIVE) return /^(defer|stream|experimental_\w+)$/.test(node.name.value);
  return node.kind === Kind.FRAGMENT_DEFINITION && Boolean(node.variableDefinitions?.length);
}

function surveyDocument(document: DocumentNode): Survey {
  const found: Survey = { layout: '', sourceLength: 0, isUnsupported: false };
  const sources = new Map<Source | undefined, number>([[undefined, 0]]);
  visit(document, {
    enter(node) {
      if ('alias' in node && node.alias?.value === '__proto__') found.isUnsupported = true;
      if (IS_17 && isNewIn17(node)) found.isUnsupported = true;
      const source = node.loc?.source;
      if (source && !sources.has(source)) {
        sources.set(source, sources.size);
        found.sourceLength += source.body.length;
        found.layout += JSON.stringify([source.name, source.locationOffset, source.body]);
      }
      found.layout += `${sources.get(source)}:${node.loc?.start},`;
    },
  });
  return found;
}
