import * as graphql from 'graphql';
import {
  type DocumentNode,
  type ExecutionArgs,
  type ExecutionResult,
  getOperationAST,
  GraphQLError,
} from 'graphql';
import { isReadOnly } from '../execution/prepared-operation';
import { isAsyncIterable } from '../util/promises';
import { markRequests, startRequest } from '../util/request-identity';
import type { CachedDocument } from './document-cache';
import { DocumentTooLarge } from './limits/document-text';
import { restoreLocations } from './limits/error-locations';
import { findErrorInLargeVariables } from './limits/large-variables';
import { liveExecutorFor } from './live';
import { isLiveQuery } from './live-option';
import type { Operation } from './operation';
import type { OperationOutcome, OperationRequest } from './options';

/** A shorter text with no brace is no document, and isn't worth a syntax error for each operation. */
const MAX_ID_LENGTH = 256;

/**
 * Takes a request through the hooks, in graphql-ws's order, as far as its results. It doesn't wait for a subscription
 * to end, so nothing that it holds stays in memory. It never rejects.
 *
 * The steps are in one function so that an async context which a hook enters with `enterWith` reaches the later ones.
 */
export async function startOperation(operation: Operation, request: OperationRequest): Promise<void> {
  const { id, session } = operation;
  const { ctx, host } = session;
  const { schema, context, roots, parse, validate, resume, onSubscribe, onOperation, onNext } = host.settings;
  host.pending.begin();
  try {
    operation.acceptResume(request);
    // The limits hold for the client's text even if one of these two hooks parses it.
    const measured = parse || onSubscribe ? tryDocument(operation, request.query) : undefined;
    let cached: CachedDocument | undefined;
    let document: DocumentNode | undefined;
    const mark = markRequests();
    const answer = await onSubscribe?.(ctx, id, request);
    if (Array.isArray(answer)) return await operation.refuse(checkErrors(answer));
    const args = (answer || { operationName: request.operationName }) as ExecutionArgs;
    if (!answer) {
      if (!schema) throw new Error('The GraphQL schema is not provided');
      // The application's own `parse` runs for every operation, and what it returns is never cached or frozen.
      if (parse) args.document = parse(request.query);
      else (cached = operation.takeDocument(request.query)).prepared.lendTo(args);
      args.variableValues = request.variables;
      args.schema = typeof schema === 'function' ? await schema(ctx, id, request, args) : schema;
      // The application's own `validate` may change the document, so it gets the copy and no cached verdict.
      const reusable = !validate || validate === graphql.validate ? cached : undefined;
      document = reusable?.prepared.documentOf(args) ?? args.document;
      const errors = reusable
        ? reusable.validate(args.schema, document)
        : (validate ?? graphql.validate)(args.schema, document);
      if (errors.length > 0) return await operation.refuse(errors);
    }

    const definition = getOperationAST(document ?? args.document, args.operationName);
    if (!definition) return await operation.refuse([new GraphQLError('Unable to identify operation')]);
    const refusal = session.protocol.refusalOf?.(definition.operation);
    if (refusal) return await operation.refuse([refusal]);
    const isSubscription = definition.operation === graphql.OperationTypeNode.SUBSCRIPTION;
    if (!('rootValue' in args)) args.rootValue = roots?.[definition.operation];
    const hasOwnContext = 'contextValue' in args;
    if (!hasOwnContext)
      args.contextValue = typeof context === 'function' ? await context(ctx, id, request, args) : context;
    if (!isSubscription) startRequest(args.contextValue, mark);
    if (operation.resume && typeof resume === 'function' && isSubscription)
      operation.resume.isAllowed = (await resume(ctx, args)) === true;

    const live = isLiveQuery(definition, args) && liveExecutorFor(operation, request, args, hasOwnContext);
    const executor =
      live || (isSubscription ? host.settings.subscribe : (host.settings.execute ?? graphql.execute));
    // A subscription reads its arguments again for every event, so it must see what these two hooks do to them.
    const prepared = isReadOnly(executor) && !onOperation && !onNext ? cached?.prepared : undefined;
    if (!prepared) operation.retain(cached?.copyBytes ?? measured?.byteLength ?? 0);
    // Access may have ended while a hook was running.
    if (session.isShut) return await operation.finish();
    const invalid = findErrorInLargeVariables(args, definition);
    let outcome = invalid ? { errors: [invalid] } : await executor(prepared?.argsForReading(args) ?? args);
    if (onOperation) {
      restoreLocations((outcome as ExecutionResult | undefined)?.errors);
      outcome = (await onOperation(ctx, id, request, args, outcome as OperationOutcome)) || outcome;
    }
    if (!isAsyncIterable(outcome)) return await operation.answer(outcome as ExecutionResult, args);

    if (live) operation.resume?.markLive();
    if (isSubscription || live) operation.guard = session.guard;
    if (operation.resume) {
      // With `onSubscribe`, the request may hold only the id of a stored document.
      const query = answer ? (args.document.loc?.source.body ?? graphql.print(args.document)) : request.query;
      operation.resume.request = { query, operationName: args.operationName, variables: request.variables };
      operation.resume.guard = operation.guard;
    }
    operation.startReading(outcome as AsyncIterable<ExecutionResult>, args);
  } catch (error) {
    if (error instanceof GraphQLError && !session.protocol.isFatal?.(error, true))
      await operation.refuse([error]);
    else operation.crash(error);
  } finally {
    operation.releaseQuery(request);
    session.markStarted(operation);
    host.pending.end();
  }
}

/** Throws only `DocumentTooLarge`. A hook may understand a text that graphql doesn't, such as a persisted query's id. */
function tryDocument(operation: Operation, text: string): CachedDocument | undefined {
  try {
    return text.length < MAX_ID_LENGTH && !text.includes('{') ? undefined : operation.takeDocument(text);
  } catch (error) {
    if (error instanceof DocumentTooLarge) throw error;
    return undefined;
  }
}

function checkErrors(errors: unknown[]): GraphQLError[] {
  if (errors.length > 0 && errors.every((error) => error instanceof GraphQLError)) return errors;
  throw new Error('Invalid return value from onSubscribe hook, expected an array of GraphQLError objects');
}
