import type { DocumentNode, Token } from 'graphql';
import { copyTree } from '../execution/syntax-tree';
import { isObject } from '../util/check';

/** Makes a document and everything that it refers to read-only. Returns the number of its tokens. */
export function freezeDocument(document: DocumentNode): number {
  freezeNode(document);
  const { source, startToken } = document.loc!;
  Object.freeze(Object.freeze(source).locationOffset);
  let tokens = 0;
  for (let token: Token | null = startToken; token; token = token.next, tokens++) Object.freeze(token);
  return tokens;
}

function freezeNode(node: unknown): void {
  if (!isObject(node)) return;
  Object.freeze(node);
  if (Array.isArray(node)) return node.forEach(freezeNode);
  for (const key of Object.keys(node)) {
    if (key === 'loc') Object.freeze(node.loc);
    else freezeNode(node[key]);
  }
}

/** Returns a copy that can be changed. It keeps the properties that aren't enumerable, such as `tokenCount`. */
export function copyDocument(document: DocumentNode): DocumentNode {
  const copy = copyTree(document);
  for (const key of Reflect.ownKeys(document)) {
    if (!Object.hasOwn(copy, key)) Object.defineProperty(copy, key, { value: Reflect.get(document, key) });
  }
  return copy;
}

/** Whether a copy still has exactly the properties and values of its original. */
export function isUnchanged(copy: unknown, original: unknown): boolean {
  if (copy === original) return true;
  if (!isObject(copy) || !isObject(original)) return false;
  const keys = Reflect.ownKeys(original);
  return (
    keys.length === Reflect.ownKeys(copy).length &&
    keys.every((key) => key in copy && isUnchanged(copy[key], original[key]))
  );
}
