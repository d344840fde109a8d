// Ways in which tracers, spies and applications wrap an ioredis client.

const PUBSUB = [
  'publish',
  'spublish',
  ...['', 'p', 's'].flatMap((kind) => [`${kind}subscribe`, `${kind}unsubscribe`]),
];

/** Wraps `sendCommand` on a client or a prototype. Like OpenTelemetry, it calls `resolve` and `reject` without `this`. */
export function traceCommands(target, onCommand = (_command) => {}) {
  const { sendCommand } = target;
  target.sendCommand = function (command, ...rest) {
    onCommand(command);
    const result = sendCommand.call(this, command, ...rest);
    const { resolve, reject } = command;
    command.resolve = (reply) => resolve(reply);
    command.reject = (error) => reject(error);
    return result;
  };
  return target;
}

/** Wraps the methods that publish and subscribe. With `late`, each call is passed on only after an `await`. */
export function wrapMethods(target, { late = false } = {}) {
  for (const name of PUBSUB) {
    const method = target[name];
    target[name] = async function (...args) {
      if (late) await Promise.resolve();
      return await method.apply(this, args);
    };
  }
  return target;
}
