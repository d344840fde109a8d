// The cursor of a resuming client is a proof, followed by `~` and a cursor of format 1 for each topic. The proof is
// `2.<starts>.<revocations>.<id>.<signature>`, and src/FORMATS.md specifies it.
import { createHash, randomUUID } from 'node:crypto';
import type { Signer } from '../core/transport';
import type { CheckpointSchedule } from '../durable/checkpoint-schedule';
import { formatCursor } from '../durable/cursor';
import { formatPosition, isBefore, parsePosition, type Position } from '../durable/position';
import { noop } from '../util/promises';
import type { RevocationTrail } from './guard/revocation-trail';

const VERSION = '2';
const UUID_LENGTH = 36;
/** How long the key of a refused client's cursor may take to load. */
const KEY_WAIT_MS = 30_000;

/** What stands between the parts of a client's cursor. */
export const SEGMENT_SEPARATOR = '~';

/** What a client has asked for. The events that a topic shows depend on all of it. */
export interface SubscriptionRequest {
  readonly query: string;
  readonly operationName: string | null | undefined;
  readonly variables: unknown;
}

/** Where a subscription began in one of its topics. */
export interface TopicStart {
  readonly digest: string;
  readonly start: Position;
}

/** A guard, as far as a cursor depends on it. */
export interface ProvableGuard {
  /** It is set if the guard has tags or a check. */
  readonly trail: RevocationTrail | undefined;
}

/**
 * Makes and verifies the proof in one subscription's cursors. It shows that this request, under these tags, was being
 * served from these starting positions on. The positions after it are unsigned, so a result costs no signature. A
 * client that changes one can only get again, or skip, what it was allowed to see.
 */
export class CursorProof {
  private readonly request: string;
  /** A tag that only this subscription has, over all of its connections. It is revoked when a check refuses. */
  private id: string | undefined = undefined;
  /** The latest signature that the client is known to hold. */
  private signature: string | undefined = undefined;

  constructor(
    private readonly signer: Signer,
    { query, operationName, variables }: SubscriptionRequest,
    /** The resolver's own `after`. A client may pass that in a variable, and keep it up to date. */
    after: unknown,
    private readonly guards: readonly (ProvableGuard | undefined)[],
  ) {
    const omitAfter = (_: string, value: unknown): unknown =>
      value === after ? undefined : (value ?? undefined);
    const text = JSON.stringify([operationName, variables ?? {}], omitAfter);
    this.request = createHash('sha256').update(text).update(query).digest('base64');
  }

  /** When these say so, the proof must be signed again, or it would outlive the revocation that it names. */
  get schedules(): CheckpointSchedule[] {
    return this.trails.flatMap((trail) => trail.checkpoints ?? []);
  }

  private get trails(): RevocationTrail[] {
    return this.guards.flatMap((guard) => guard?.trail ?? []);
  }

  /** The guards must have been admitted. */
  sign(topics: readonly TopicStart[]): string {
    const { trails } = this;
    const starts = topics.map(({ start }) => `${start.time.toString(36)}-${start.seq.toString(36)}`);
    const revocations = trails.map(({ position }) => (position ? formatPosition(position) : ''));
    this.id ??= trails.length > 0 ? createId(this.signer) : '';
    const claims = `${VERSION}.${starts.join()}.${revocations.join()}.${this.id}`;
    const digests = topics.map(({ digest }) => digest);
    this.signature = this.signer.sign(this.signedText(claims, digests, trails));
    return `${claims}.${this.signature}`;
  }

  /**
   * Gives the `after` that a client's cursor stands for, if the subscription may go on from there. The guards must
   * have been admitted, so that a revocation is either in the history by now or will end the subscription.
   */
  async verify(cursor: string, signal: AbortSignal): Promise<string | undefined> {
    const { trails } = this;
    const parsed = parse(cursor);
    if (!parsed) return undefined;
    const { claims, id, signature, positions, revocations } = parsed;
    const text = this.signedText(claims, [...positions.keys()], trails);
    if (!(await this.signer.verify(text, signature, signal))) return undefined;
    for (const [index, trail] of trails.entries())
      if (!(await trail.isClearSince(parsePosition(revocations[index] ?? ''), id, signal))) return undefined;
    this.id = id;
    return formatCursor(positions);
  }

  /**
   * The subscription has ended. If a check has refused it, its cursors are revoked, or they could replay the time
   * without access once that is given back. `cursor` is the one that the client came with.
   */
  close(cursor: string | undefined): void {
    const { id, signature } = this;
    const trail = this.trails.find(({ refusals }) => refusals);
    if (id && signature) trail?.refusals?.sendOnce(id, signature);
    else spendIfRefused(trail, cursor);
  }

  private signedText(claims: string, digests: string[], trails: RevocationTrail[]): string {
    return JSON.stringify([claims, digests, this.request, trails.map(({ tags }) => tags.toSorted())]);
  }
}

/** An id has a signature of its own, because a client may be refused before anything else about its cursor is known. */
function createId(signer: Signer): string {
  const random = randomUUID();
  return random + signer.sign(random);
}

/**
 * Revokes the cursor that a client came with, if the guard's check has refused that client. Only an id that a server has
 * made is stored, and only once, so a refused client can neither flood the history nor revoke anything else.
 */
export function spendIfRefused(trail: RevocationTrail | undefined, cursor: unknown): void {
  if (!trail?.refusals || typeof cursor !== 'string') return;
  const { refusals, signer } = trail;
  const id = cursor.split('.', 4)[3] ?? '';
  signer
    ?.verify(id.slice(0, UUID_LENGTH), id.slice(UUID_LENGTH), AbortSignal.timeout(KEY_WAIT_MS))
    .then((isOurs) => isOurs && refusals.sendOnce(id, id))
    .catch(noop);
}

interface ParsedCursor {
  readonly claims: string;
  readonly id: string;
  readonly signature: string;
  readonly positions: Map<string, Position>;
  readonly revocations: string[];
}

/** Gives nothing if the text is malformed, or if a position is before the start that its proof claims. */
function parse(cursor: string): ParsedCursor | undefined {
  const proofEnd = cursor.indexOf(SEGMENT_SEPARATOR);
  const proof = /^(2\.([^.]+)\.([^.]*)\.([^.]*))\.([^.]+)$/.exec(cursor.slice(0, proofEnd));
  if (proofEnd === -1 || !proof) return undefined;
  const [, claims = '', starts = '', revocations = '', id = '', signature = ''] = proof;
  // No segment is shorter than 20 characters, which keeps a long run of separators from becoming as long a list.
  const startTexts = starts.split(',', Math.ceil(cursor.length / 20));
  const segments = cursor.slice(proofEnd + 1).split(SEGMENT_SEPARATOR, startTexts.length + 1);
  if (segments.length !== startTexts.length) return undefined;
  const positions = new Map<string, Position>();
  for (const [index, segment] of segments.entries()) {
    const [, digest = '', text = ''] = /^1\.([^.]+)\.(.+)$/.exec(segment) ?? [];
    const position = parsePosition(text);
    const [time = NaN, seq = NaN] = startTexts[index]!.split('-', 2).map((part) => parseInt(part, 36));
    if (!position || positions.has(digest) || isBefore(position, { time, seq, tag: '' })) return undefined;
    positions.set(digest, position);
  }
  return { claims, id, signature, positions, revocations: revocations.split(',', 8) };
}
