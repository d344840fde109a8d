// Plain walks over a document. graphql's own `visit` and `print` cost many times more, and a server that parses anew
// for each subscriber pays for these at every join.
import type { ASTNode, DocumentNode } from 'graphql';
import { isObject } from '../util/check';

const immutableDocuments = new WeakSet<DocumentNode>();

/** Whether every node of a document is frozen, so that whatever is derived from it stays true. */
export function isImmutable(document: DocumentNode): boolean {
  if (immutableDocuments.has(document)) return true;
  if (!isDeeplyFrozen(document)) return false;
  immutableDocuments.add(document);
  return true;
}

function isDeeplyFrozen(value: unknown): boolean {
  if (!isObject(value)) return true;
  if (!Object.isFrozen(value)) return false;
  if (Array.isArray(value)) return value.every(isDeeplyFrozen);
  for (const key in value) if (isSyntax(key) && !isDeeplyFrozen(value[key])) return false;
  return true;
}

/**
 * Returns a text that is equal only for trees with the same syntax, however they are laid out. The list items in
 * `omitted` are left out, and an empty list counts as no list.
 */
export function fingerprint(tree: unknown, omitted?: ReadonlySet<ASTNode>): string {
  // The length keeps a client's string from being mistaken for structure.
  if (typeof tree === 'string') return `${tree.length}:${tree}`;
  if (!isObject(tree)) return tree ? '+' : '';
  let text = '';
  if (Array.isArray(tree)) {
    for (const item of tree) if (!omitted?.has(item as ASTNode)) text += fingerprint(item, omitted);
    return text;
  }
  if (tree.kind === 'Name') return fingerprint(tree.value);
  for (const key in tree) {
    const part = isSyntax(key) ? fingerprint(tree[key], omitted) : '';
    if (part) text += `${key}=${part};`;
  }
  return `{${text}}`;
}

/** Copies a tree into nodes that aren't frozen. The copy shares the original's locations. */
export function copyTree<Tree>(tree: Tree): Tree {
  if (!isObject(tree)) return tree;
  if (Array.isArray(tree)) return tree.map(copyTree) as Tree;
  const copy: Record<string, unknown> = { ...tree };
  for (const key in copy) if (isSyntax(key)) copy[key] = copyTree(copy[key]);
  return copy as Tree;
}

/** Makes the nodes of a tree read-only, but not their locations. */
export function freezeTree<Tree>(tree: Tree): Tree {
  if (!isObject(tree)) return tree;
  for (const key in tree) if (isSyntax(key)) freezeTree(tree[key]);
  return Object.freeze(tree);
}

/** Tools such as graphql-jit leave notes on nodes, under keys that start with an underscore. */
function isSyntax(key: string): boolean {
  return key !== 'loc' && key[0] !== '_';
}
