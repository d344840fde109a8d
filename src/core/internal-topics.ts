// The engine carries a few messages of its own, such as revocations, on topics that the application can't use. Their
// bodies are plain text that no serializer sees, no pattern matches them, and they appear in no event about gaps.

/** The names of all the keys and channels that the package keeps for itself start with this. */
export const RESERVED_PREFIX = '__durable:1:';

/** The names of the engine's own topics start with this. */
export const INTERNAL_TOPIC_PREFIX = `${RESERVED_PREFIX}engine:`;

/** Carries each call of `revoke` to the other servers. */
export const REVOCATION_TOPIC = `${INTERNAL_TOPIC_PREFIX}revocations`;

/** Whether a topic is one of the engine's own. */
export function isInternalTopic(topic: string): boolean {
  return topic.startsWith(INTERNAL_TOPIC_PREFIX);
}

/** Throws if the application asks for one of the engine's own topics. It may have taken the name from a client. */
export function checkNotInternal(topic: string): void {
  if (isInternalTopic(topic)) throw new TypeError(`No topic may start with ${INTERNAL_TOPIC_PREFIX}`);
}
