// Work that was done with one subscriber's GraphQL context may be given to another only if it can't depend on
// anything in which their contexts differ. So such work never gets the context itself, but a view that notes every
// read. Whether it may be shared is then decided in one place, `differenceFrom`.
import { inspect } from 'node:util';
import { isObject, type Rule } from './check';
import { currentReader } from './context-readers';

type Properties = Record<PropertyKey, unknown>;

/** What code can find out about a context. Two contexts agree on a question if their answers are the same value. */
const QUESTIONS = {
  value: (context: Properties, key: PropertyKey): unknown => context[key],
  has: (context: Properties, key: PropertyKey): unknown => key in context,
  enumerable: (context: Properties, key: PropertyKey): unknown =>
    Reflect.getOwnPropertyDescriptor(context, key)?.enumerable,
  getter: (context: Properties, key: PropertyKey): unknown =>
    Reflect.getOwnPropertyDescriptor(context, key)?.get,
  keys: (context: Properties): unknown => JSON.stringify(Reflect.ownKeys(context).map(String)),
  prototype: (context: Properties): unknown => Reflect.getPrototypeOf(context),
  extensible: (context: Properties): unknown => Reflect.isExtensible(context),
  /** Stands for a use that can't be followed, so that no other context agrees. */
  identity: (context: Properties): unknown => context,
};

/** One thing that was asked of a context. `key` is the property concerned, or `*` for the context as a whole. */
export interface ContextQuery {
  readonly question: keyof typeof QUESTIONS;
  readonly key: PropertyKey;
}

/** A query, with the answer that a view gave. */
export interface Read extends ContextQuery {
  readonly answer: unknown;
  /** The fields that have asked. `undefined` among them stands for a read whose field isn't known. */
  readonly readers?: Set<string | undefined>;
  /** The one that has asked last, which spares most reads a look into the set. */
  lastReader?: string | undefined;
}

/** The first of a view's reads to which another context gives another answer, and that answer. */
export interface Difference {
  readonly read: Read;
  readonly answer: unknown;
}

const WHOLE = '*';
const NOT_AN_OBJECT: Read = { question: 'identity', key: WHOLE, answer: undefined };
/** A view that is asked more than this stops taking notes, and agrees with no other context. */
const MAX_READS = 256;
/** OpenTelemetry's instrumentation of graphql keeps its spans in this property, which no result depends on. */
const TRACER_PROPERTY = Symbol.for('opentelemetry.graphql_data');

/** The rule for the `sameInScope` option. */
export const propertyNames: Rule = {
  expected: 'an array of property names',
  test: (value) =>
    Array.isArray(value) && value.every((key) => typeof key === 'string' || typeof key === 'symbol'),
};

/** Returns the properties that views don't take note of, given the `sameInScope` option. */
export function unwatchedProperties(sameInScope: readonly PropertyKey[] | undefined): Set<PropertyKey> {
  return new Set([TRACER_PROPERTY, ...(sameInScope ?? [])]);
}

/**
 * The target of a view's proxy. `console.log` looks at a target without calling any trap, so it can't be the context.
 * It holds only what has been read, and only where the language requires a proxy to agree with its target.
 */
class Shell {
  /** Node calls this on the proxy, so all that it shows counts as read. */
  [inspect.custom](): object {
    return Object.assign({}, this);
  }
}

/**
 * Stands in for one context, and notes what is read from it. It never forgets a read, because code can keep a value
 * for later under the view's identity, as in a `WeakMap`. Nothing that is kept under the identity of the context itself
 * can be reached through a view.
 */
export class ContextView implements ProxyHandler<Shell> {
  /** What to pass in place of the context. A primitive can't be watched, so it is passed as it is, and counts as read. */
  readonly proxy: unknown;
  /** Set once the context has been used in a way that no other can agree with, such as a write to this property. */
  personalKey: PropertyKey | undefined;
  readonly reads: Read[] = [];
  /** How often it has been asked anything. */
  readCount = 0;
  /** It is private, because `inspect` can be told to show a proxy's handler. */
  readonly #context: Properties;

  constructor(
    context: unknown,
    private readonly unwatched: ReadonlySet<PropertyKey>,
  ) {
    this.#context = context as Properties;
    this.proxy = isObject(context) ? new Proxy(new Shell(), this) : context;
    if (!isObject(context)) this.reads.push({ question: 'identity', key: WHOLE, answer: context });
  }

  get context(): unknown {
    return this.#context;
  }

  /** Compares another context with everything read so far. Returns `undefined` if it would have given the same. */
  differenceFrom(other: unknown): Difference | undefined {
    if (!isObject(other) && isObject(this.context)) return { read: NOT_AN_OBJECT, answer: other };
    const { reads } = this;
    for (let index = 0; index < reads.length; index++) {
      const read = reads[index]!;
      const answer = answerOf(other, read);
      if (!Object.is(answer, read.answer)) return { read, answer };
    }
    return undefined;
  }

  /** Returns every property that was read so far in which another context differs. */
  keysDifferingFrom(other: unknown): PropertyKey[] {
    return this.reads.filter((read) => !Object.is(answerOf(other, read), read.answer)).map(({ key }) => key);
  }

  /** Takes note of a read before it is made. */
  expect(query: ContextQuery): void {
    if (!isObject(this.context) || this.unwatched.has(query.key)) return;
    this.note(query.question, query.key, answerOf(this.context, query));
  }

  /** Makes the view agree with no other context, because of what was done with the property `key`. */
  makePersonal(key: PropertyKey = WHOLE): void {
    if (this.personalKey !== undefined || this.unwatched.has(key)) return;
    this.personalKey = key;
    this.reads.push({ question: 'identity', key, answer: this.context });
  }

  // The proxy calls these.

  get(_: Shell, key: PropertyKey, receiver: unknown): unknown {
    const context = this.#context;
    let value: unknown;
    try {
      // A getter runs on the context itself, where its private fields are. Only the value that it gives matters.
      value = receiver === this.proxy ? context[key] : Reflect.get(context, key, receiver);
    } catch (error) {
      this.makePersonal(key);
      throw error;
    }
    if (typeof value === 'function' && isClassMethod(context, key) && !worksOnView(value)) {
      this.makePersonal(key);
      return value.bind(context);
    }
    this.note('value', key, value);
    return value;
  }

  has(_: Shell, key: PropertyKey): boolean {
    this.expect({ question: 'has', key });
    return key in this.#context;
  }

  getOwnPropertyDescriptor(shell: Shell, key: PropertyKey): PropertyDescriptor | undefined {
    const descriptor = Reflect.getOwnPropertyDescriptor(this.#context, key);
    this.note('enumerable', key, descriptor?.enumerable);
    if (descriptor) this.expect({ question: 'value' in descriptor ? 'value' : 'getter', key });
    if (descriptor?.configurable === false) Reflect.defineProperty(shell, key, descriptor);
    return descriptor;
  }

  ownKeys(): (string | symbol)[] {
    this.expect({ question: 'keys', key: WHOLE });
    return Reflect.ownKeys(this.#context);
  }

  getPrototypeOf(): object | null {
    this.expect({ question: 'prototype', key: WHOLE });
    return Reflect.getPrototypeOf(this.#context);
  }

  isExtensible(shell: Shell): boolean {
    this.expect({ question: 'extensible', key: WHOLE });
    if (Reflect.isExtensible(this.#context)) return true;
    Object.defineProperties(shell, Object.getOwnPropertyDescriptors(this.proxy));
    Reflect.setPrototypeOf(shell, this.getPrototypeOf());
    Reflect.preventExtensions(shell);
    return false;
  }

  // Whoever took over the work would go without its writes, so each of these makes the view personal.

  set(_: Shell, key: PropertyKey, value: unknown, receiver: unknown): boolean {
    const context = this.#context;
    // An object that inherits from the view gets a property of its own.
    if (receiver !== this.proxy) return Reflect.set(context, key, value, receiver);
    const own = Reflect.getOwnPropertyDescriptor(context, key);
    if (own?.writable && Object.is(own.value, value)) this.note('value', key, value);
    else this.makePersonal(key);
    return Reflect.set(context, key, value);
  }

  defineProperty(shell: Shell, key: PropertyKey, descriptor: PropertyDescriptor): boolean {
    this.makePersonal(key);
    return (
      Reflect.defineProperty(this.#context, key, descriptor) && !!this.getOwnPropertyDescriptor(shell, key)
    );
  }

  deleteProperty(shell: Shell, key: PropertyKey): boolean {
    this.makePersonal(key);
    return Reflect.deleteProperty(this.#context, key) && Reflect.deleteProperty(shell, key);
  }

  setPrototypeOf(_: Shell, prototype: object | null): boolean {
    this.makePersonal();
    return Reflect.setPrototypeOf(this.#context, prototype);
  }

  preventExtensions(shell: Shell): boolean {
    this.makePersonal();
    return Reflect.preventExtensions(this.#context) && !this.isExtensible(shell);
  }

  private note(question: ContextQuery['question'], key: PropertyKey, answer: unknown): void {
    if (this.personalKey !== undefined) return;
    this.readCount++;
    const { reads } = this;
    const reader = currentReader();
    for (const read of reads) {
      if (read.key !== key || read.question !== question) continue;
      // Either answer may have been kept, and no other context gives both.
      if (!Object.is(read.answer, answer)) this.makePersonal(key);
      if (read.lastReader !== reader) read.readers?.add((read.lastReader = reader));
      return;
    }
    if (reads.length === MAX_READS) this.makePersonal(key);
    else if (!this.unwatched.has(key))
      reads.push({ question, key, answer, readers: new Set([reader]), lastReader: reader });
  }
}

function answerOf(context: unknown, { question, key }: ContextQuery): unknown {
  try {
    // This runs for each subscriber and event, so the usual question is spared a call.
    return question === 'value'
      ? (context as Properties)[key]
      : QUESTIONS[question](context as Properties, key);
  } catch {
    // A getter has thrown. A new object equals no other answer.
    return {};
  }
}

function isClassMethod(context: Properties, key: PropertyKey): boolean {
  return key !== 'constructor' && !Object.hasOwn(context, key) && !Object.hasOwn(Object.prototype, key);
}

const PUBLIC_USE_OF_THIS = /\bthis\??\.(?!#)|\bthis\[|\.\.\.this\b(?!\.)|\}\s*=\s*this\b(?!\.)/g;
const OTHER_USE_OF_THIS = /\bthis\b|\bsuper\b|\[native code\]/;
const verdicts = new WeakMap<object, boolean>();

/**
 * Whether a method uses `this` only for its public properties. Private fields, in any of the forms that compilers give
 * them, and the contents of a `Map` exist only on the context itself. Calling the method to find out would repeat its
 * side effects, so this reads its source. A wrong answer can't leak, because a view shows nothing without noting it.
 */
function worksOnView(method: object): boolean {
  let verdict = verdicts.get(method);
  if (verdict === undefined) {
    const source = Function.prototype.toString.call(method);
    verdicts.set(method, (verdict = !OTHER_USE_OF_THIS.test(source.replace(PUBLIC_USE_OF_THIS, ''))));
  }
  return verdict;
}
