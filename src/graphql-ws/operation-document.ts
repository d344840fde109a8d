import { type DocumentNode, type ExecutionArgs, type GraphQLError, validate } from 'graphql';
import type { SubscribePayload } from 'graphql-ws';
import type { CachedDocument } from './document-cache';
import { copyDocument, isUnchanged } from './frozen-document';

/** The execution arguments that a `subscribe` message gives. */
export type RequestArgs = Omit<ExecutionArgs, 'schema'>;

/**
 * One operation's use of a cached document. A hook may change the document that it is given, so the first hook that
 * reads `args.document` causes a copy, which is the operation's own from then on. Most hooks never read it.
 */
export class OperationDocument {
  private copy: DocumentNode | undefined = undefined;
  /** Set while the server itself reads `args.document`, which needs no copy. */
  private isServerReading = false;

  constructor(private readonly cached: CachedDocument) {}

  /** Creates the arguments that hooks are given. */
  createArgs({ operationName, variables }: SubscribePayload): RequestArgs {
    const read = (): DocumentNode => this.read();
    return {
      operationName,
      get document() {
        return read();
      },
      set document(value) {
        const property = { value, writable: true, enumerable: true, configurable: true };
        Object.defineProperty(this, 'document', property);
      },
      variableValues: variables,
    };
  }

  /** Returns `args.document` without causing a copy. The caller must neither change it nor show it to a hook. */
  peek(args: RequestArgs): DocumentNode {
    this.isServerReading = true;
    const { document } = args;
    this.isServerReading = false;
    return document;
  }

  /** Validates with graphql's own rules. The cached verdict holds only for a document that no hook has changed. */
  validate(args: ExecutionArgs): readonly GraphQLError[] {
    const document = this.peek(args);
    return isUnchanged(document, this.cached.document)
      ? this.cached.validate(args.schema)
      : validate(args.schema, document);
  }

  /** Returns plain arguments for an executor that only reads. They hold the cached document unless a hook changed it. */
  argsForReading(args: ExecutionArgs): ExecutionArgs {
    this.isServerReading = true;
    const plain = { ...args };
    this.isServerReading = false;
    if (isUnchanged(plain.document, this.cached.document)) plain.document = this.cached.document;
    return plain;
  }

  private read(): DocumentNode {
    if (!this.isServerReading) this.copy ??= copyDocument(this.cached.document);
    return this.copy ?? this.cached.document;
  }
}
