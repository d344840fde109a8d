// The server calls hooks as graphql-ws 6 does, with an operation's id and payload. An application that has version 5
// installed has written its hooks for that version, which passes whole messages instead.
import * as graphqlWs from 'graphql-ws';
import { MessageType, type SubscribePayload } from 'graphql-ws';

/** Whether the installed graphql-ws is version 5, the last one that exports `isMessage`. */
export const IS_VERSION_5 = 'isMessage' in graphqlWs;

type Version5Hook = (...args: unknown[]) => unknown;
type AdaptedHook = (ctx: unknown, id: string, payload: SubscribePayload, ...rest: unknown[]) => unknown;

/** Returns the options that must be replaced for hooks of version 5 to get the arguments that they expect. */
export function adaptVersion5Hooks(options: object): object {
  const { schema, context, onSubscribe, onOperation, onNext, onError, onComplete } = options as Record<
    string,
    Version5Hook | undefined
  >;
  // All the hooks of one operation get the same message object, which they may use as a key.
  const messages = new WeakMap<SubscribePayload, object>();

  function withSubscribeMessage(hook: Version5Hook | undefined): AdaptedHook | undefined {
    // `schema` and `context` may be plain values.
    if (typeof hook !== 'function') return hook;
    return (ctx, id, payload, ...rest) => {
      if (!messages.has(payload)) messages.set(payload, { id, type: MessageType.Subscribe, payload });
      return hook(ctx, messages.get(payload), ...rest);
    };
  }

  /** The last argument of `onNext` and `onError` is the payload of the message that is about to be sent. */
  function withOutgoingMessage(type: MessageType, hook: Version5Hook | undefined): AdaptedHook | undefined {
    if (!hook) return undefined;
    return async (ctx, id, _payload, ...rest) => {
      const message = { id, type, payload: rest.at(-1) };
      return (await hook(ctx, message, ...rest)) || message.payload;
    };
  }

  const adapted: Record<string, AdaptedHook | undefined> = {
    schema: withSubscribeMessage(schema),
    context: withSubscribeMessage(context),
    onSubscribe: withSubscribeMessage(onSubscribe),
    onOperation: withSubscribeMessage(onOperation),
    onNext: withOutgoingMessage(MessageType.Next, onNext),
    onError: withOutgoingMessage(MessageType.Error, onError),
    onComplete: onComplete && ((ctx, id) => onComplete(ctx, { id, type: MessageType.Complete })),
  };
  return adapted;
}
