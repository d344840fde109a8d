import type { Note } from '../episodes';
import { now } from '../history';
import { Link, RETRY_MS } from '../resume/link';
import { connect, describeEnd, type Result, type Route } from '../resume/transport';
import type { Board, Change, Issue } from './workload';

/** The client libraries. */
export const TRANSPORTS = ['graphql-ws', 'graphql-sse'] as const;

type Transport = (typeof TRANSPORTS)[number];
type Way = Pick<Route, 'library' | 'chooseServer'>;

/** A user who subscribes once to a project's changes, with `withResume`. */
export class Member {
  readonly link = new Link();
  readonly changes: (Change & { at: number })[] = [];
  readonly close: () => void;
  isReady = false;
  /** What ended the subscription. A gap ends it too, since there is no `onGap`. */
  end: Note | undefined;

  constructor(
    way: Way,
    transport: Transport,
    readonly name: string,
    readonly project: number,
  ) {
    const subscribe = connect(
      transport,
      { ...way, link: this.link },
      { onReady: () => (this.isReady = true) },
    );
    const query = `subscription { changed(project: ${project}) { transaction index } }`;
    const finish = (cause: unknown) => void (this.end ??= { text: describeEnd(cause), at: now() });
    this.close = subscribe(
      { query, extensions: { user: name } },
      {
        next: ({ data, errors }) => {
          if (errors) finish(errors);
          else this.changes.push({ ...(data as { changed: Change }).changed, at: now() });
        },
        error: finish,
        complete: () => finish('The server completed it'),
      },
    );
  }
}

/** A user who watches a live board. If the query ends, that is noted and it starts again. */
export class Viewer {
  readonly link = new Link();
  readonly name: string;
  readonly ends: Note[] = [];
  latest: Result | undefined;
  results = 0;
  /** How many of the results came as patches. */
  patches = 0;
  readonly #user: string;
  /** Whether it selects the field that depends on the user. */
  readonly #isPersonal: boolean;
  #unsubscribe: (() => void) | undefined;
  #isClosed = false;

  constructor(
    way: Way,
    transport: Transport,
    takesPatches: boolean,
    readonly board: Board,
    index: number,
  ) {
    this.#user = `viewer ${index % 3}`;
    this.#isPersonal = board.offset > 0;
    this.name = `${transport} ${takesPatches ? 'with' : 'without'} patches on project ${board.project}`;
    const onMessage = (message: unknown) => (this.patches += isPatch(message) ? 1 : 0);
    const subscribe = connect(
      transport,
      { ...way, link: this.link, onMessage },
      takesPatches ? {} : undefined,
    );
    const fields = `id title rank assignee ${this.#isPersonal ? 'mine' : ''}`;
    const query = `query @live { board(project: ${board.project}, offset: ${board.offset}) { ${fields} } }`;
    const restart = (cause: unknown): void => {
      if (this.#isClosed) return;
      this.ends.push({ text: describeEnd(cause), at: now() });
      setTimeout(start, RETRY_MS);
    };
    const start = (): void => {
      if (this.#isClosed) return;
      this.#unsubscribe = subscribe(
        { query, extensions: { user: this.#user } },
        {
          next: (result) => {
            this.latest = result;
            this.results++;
          },
          error: restart,
          complete: () => restart(this.latest ?? 'The server completed it'),
        },
      );
    };
    start();
  }

  /** The result that it should have when its board holds these issues. */
  expect(issues: Issue[]): Result {
    const personalise = (issue: Issue) => ({ ...issue, mine: issue.assignee === this.#user });
    return { data: { board: this.#isPersonal ? issues.map(personalise) : issues } };
  }

  close(): void {
    this.#isClosed = true;
    this.#unsubscribe?.();
  }
}

/** graphql-ws has a result in a message's `payload`, and graphql-sse in its `data`. */
function isPatch(message: unknown): boolean {
  const { payload, data } = message as Record<string, { extensions?: { resume?: object } } | undefined>;
  return 'edits' in ((payload ?? data)?.extensions?.resume ?? {});
}
