/** The answer to a request that gets no stream. Its body is a GraphQL error. */
export class Refusal extends Error {
  constructor(
    readonly status: number,
    message: string,
    readonly code = 'BAD_REQUEST',
    private readonly moreHeaders: Record<string, string> = {},
  ) {
    super(message);
  }

  get headers(): Record<string, string> {
    return {
      'content-type': 'application/json; charset=utf-8',
      'cache-control': 'no-store',
      ...this.moreHeaders,
    };
  }

  get body(): string {
    return JSON.stringify({ errors: [this] });
  }

  toResponse(): Response {
    return new Response(this.body, { status: this.status, headers: this.headers });
  }

  toJSON(): { message: string; extensions: { code: string } } {
    return { message: this.message, extensions: { code: this.code } };
  }
}

/** For a request whose `Accept` names neither format. */
export function notAcceptable(): Refusal {
  return new Refusal(406, 'Accept must have text/event-stream, or multipart/mixed;subscriptionSpec=1.0');
}

/** For a request with a method other than those that are `allowed`. */
export function wrongMethod(message: string, allowed: string): Refusal {
  return new Refusal(405, message, undefined, { allow: allowed });
}

/** For a client that should come back. */
export function unavailable(message: string, code = 'SERVICE_UNAVAILABLE'): Refusal {
  return new Refusal(503, message, code, { 'retry-after': '1' });
}
