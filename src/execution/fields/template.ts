import { isObject } from '../../util/check';
import { Stamp } from '../../util/stamp';
import type { ResultFreezer } from '../result-freezer';
import { jsonOf, markShared } from '../shared-data';

type Key = string | number;
type Container = Record<Key, unknown>;

/** An object or list on the way to a hole. A child is another such, or the number of a hole. */
interface Spine {
  readonly container: Container;
  readonly children: Map<Key, Spine | number>;
}

/** The JSON around the holes, and the number of the hole that follows each piece but the last. */
interface Text {
  readonly pieces: string[];
  readonly holes: number[];
}

/** A shorter piece of the common text costs more to keep apart than to encode and compress again. */
const MIN_SHARED_LENGTH = 64;

/** How many fillings of one template are kept for subscribers whose own values are the same. */
const MAX_FILLINGS = 4;
/** Data that this many subscribers get is sent as shared data, which costs more to prepare and less to send. */
const MANY_USES = 8;

/** Data that a template has made, and what it was made of. */
export interface Splice {
  readonly data: object;
  readonly template: Template;
  readonly values: readonly unknown[];
  /** Whether the values are primitives, so that serialising them runs no code of the application. */
  readonly isInert: boolean;
  uses: number;
}

/** Links data to its splice. */
class Spliced extends Stamp {
  readonly #splice: Splice;

  constructor(splice: Splice) {
    super(splice.data);
    this.#splice = splice;
  }

  static of(data: unknown): Splice | undefined {
    return isObject(data) && #splice in data ? data.#splice : undefined;
  }
}

/** The common `data` of an event, with holes for the values of own fields. */
export class Template {
  /** Whether an error has removed a part of the data that had a hole in it. */
  readonly hasLostHoles: boolean = false;
  private readonly root: Spine | undefined;
  private readonly fillings: Splice[] = [];
  private text: { readonly pieces: (string | Buffer)[]; readonly holes: number[] } | undefined;

  constructor(
    private readonly data: unknown,
    paths: readonly (readonly Key[])[],
  ) {
    for (const [hole, path] of paths.entries()) {
      const way = path.slice(0, -1);
      if (!isObject(way.reduce((value, key) => (value as Container | null)?.[key], data))) {
        this.hasLostHoles = true;
        continue;
      }
      let spine = (this.root ??= spineOf(data));
      for (const key of way) {
        if (!spine.children.has(key)) spine.children.set(key, spineOf(spine.container[key]));
        spine = spine.children.get(key) as Spine;
      }
      spine.children.set(path.at(-1)!, hole);
    }
  }

  /** Makes the common text. Data without holes is sent as any shared data is. */
  serialise(): void {
    const { root, data } = this;
    if (root) this.text = encode(writeSpine(root, { pieces: [''], holes: [] }));
    else if (isObject(data)) {
      markShared(data);
      jsonOf(data);
    }
  }

  /** Returns ordinary, frozen data with a value in each hole. Only the objects on the way to a hole are new. */
  fill(values: readonly unknown[], freezer: ResultFreezer): unknown {
    const { root, fillings } = this;
    if (!root) return this.data;
    for (const filling of fillings) {
      if (!areSame(filling.values, values)) continue;
      if (++filling.uses === MANY_USES) markShared(filling.data);
      return filling.data;
    }
    const isInert = !values.some(isObject);
    const splice = { data: fillSpine(root, values, isInert), template: this, values, isInert, uses: 1 };
    const data = new Spliced(splice);
    if (fillings.length < MAX_FILLINGS) fillings.push(splice);
    if (isInert) Object.freeze(data);
    else freezer.freeze(data);
    return data;
  }

  /**
   * Returns the JSON of filled data between two texts, or `undefined` if a value has none. The buffers are the common
   * text, and the strings are the subscriber's own.
   */
  partsWith(values: readonly unknown[], before: string, after: string): (string | Buffer)[] | undefined {
    if (!this.text) this.serialise();
    const { pieces, holes } = this.text!;
    const parts: (string | Buffer)[] = [];
    let own = before;
    for (let index = 0; index < pieces.length; index++) {
      const piece = pieces[index]!;
      if (typeof piece === 'string') own += piece;
      else {
        parts.push(own, piece);
        own = '';
      }
      const next =
        index < holes.length ? (JSON.stringify(values[holes[index]!]) as string | undefined) : after;
      if (next === undefined) return undefined;
      own += next;
    }
    parts.push(own);
    return parts;
  }
}

/** Returns what `data` was made of, if a template has made that very object. */
export function spliceOf(data: unknown): Splice | undefined {
  return Spliced.of(data);
}

function areSame(some: readonly unknown[], others: readonly unknown[]): boolean {
  for (let index = 0; index < some.length; index++) if (!Object.is(some[index], others[index])) return false;
  return true;
}

function encode({ pieces, holes }: Text): { pieces: (string | Buffer)[]; holes: number[] } {
  return {
    pieces: pieces.map((piece) => (piece.length < MIN_SHARED_LENGTH ? piece : Buffer.from(piece))),
    holes,
  };
}

function spineOf(container: unknown): Spine {
  return { container: shallowCopy(container as Container), children: new Map() };
}

function shallowCopy(container: Container): Container {
  return (Array.isArray(container) ? container.slice() : { ...container }) as Container;
}

function fillSpine({ container, children }: Spine, values: readonly unknown[], freezes: boolean): Container {
  const copy = shallowCopy(container);
  for (const [key, child] of children) {
    const value = typeof child === 'number' ? values[child] : fillSpine(child, values, freezes);
    copy[key] = freezes ? Object.freeze(value) : value;
  }
  return copy;
}

function writeSpine({ container, children }: Spine, text: Text): Text {
  const { pieces, holes } = text;
  const write = (part: string): void => void (pieces[pieces.length - 1] += part);
  const isList = Array.isArray(container);
  let separator = '';
  write(isList ? '[' : '{');
  for (const key of isList ? container.keys() : Object.keys(container)) {
    const child = children.get(key);
    if (child === undefined) {
      const member = JSON.stringify(isList ? [container[key as number]] : { [key]: container[key] }).slice(
        1,
        -1,
      );
      if (member === '') continue;
      write(separator + member);
    } else {
      write(isList ? separator : `${separator}${JSON.stringify(key)}:`);
      if (typeof child !== 'number') writeSpine(child, text);
      else {
        holes.push(child);
        pieces.push('');
      }
    }
    separator = ',';
  }
  write(isList ? ']' : '}');
  return text;
}
