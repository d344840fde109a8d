import { isObject } from '../../util/check';
import { isThenable, noop } from '../../util/promises';
import type { IoredisClient, IoredisOptions } from './client';
import type { ClientCommand, Command } from '../command';
import { concealScriptData } from '../conceal';
import { EarlyMessages } from '../early-messages';
import {
  forwardAnswer,
  isCommandTimeout,
  newestCommands,
  withdraw,
  withdrawMatching,
} from './client-command';
import { callCustomClient, callMethod, isPubSub } from './custom-client';
import type { Instrumentation } from './instrumentation';
import {
  type CommandClass,
  commandClassOf,
  internalsOf,
  isIoredis,
  isMock,
  isWritable,
  clientSocketOf,
} from './internals';

/**
 * Matches the commands that publish, or use a history or a cache. Only these must stay in order with the application's commands.
 */
const PIPELINED = /publish$|^eval|^del$|^x|^asking$/;

/** Sends commands through a client's public methods, where wrappers, spies and tracers see them. */
export class PublicPath {
  /** Every message goes through this, because one of the `awaited` commands may be its subscription. */
  readonly messages = new EarlyMessages();
  /** Commands whose answer will come only through the promise of a method. */
  private readonly awaited = new Set<Command>();
  /** A mock or a custom client has none. */
  private readonly commandClass: CommandClass | undefined;

  constructor(
    private readonly client: IoredisClient,
    private readonly instrumentation: Instrumentation,
  ) {
    this.commandClass = isIoredis(client) ? commandClassOf(client) : undefined;
  }

  /** Whether the command must take this path, even on a client that nothing else watches. */
  isNeededFor(name: string): boolean {
    // A wrapper may not have passed on an earlier command yet, and the fast path would overtake it.
    return this.awaited.size > 0 || this.isPipelined(name) || this.instrumentation.wrapsMethod(name);
  }

  /** Sends the command in the async context of its caller, and lets go of that context. */
  send(command: Command): void {
    const { context } = command;
    command.context = undefined;
    if (!isMock(this.client)) command.args = concealScriptData(command.name, command.args);
    let answer: unknown;
    try {
      answer = context
        ? context.runInAsyncScope(this.call.bind(this), undefined, command)
        : this.call(command);
    } catch (error) {
      answer = Promise.reject(error);
    }
    if (!command.delegate) return this.awaitAnswer(command, answer);
    forwardAnswer(command.delegate, command);
    if (!isThenable(answer) || answer === command.delegate.promise) return;
    // Once the client has the command, only Redis's answer says what became of it, whatever a wrapper concludes.
    if (newestCommands(this.client).includes(command.delegate)) return void answer.then(undefined, noop);
    // A wrapper of `sendCommand` hasn't passed the command on, and may answer it by itself.
    answer.then(
      (reply) => command.resolve(reply),
      (error: unknown) => isCommandTimeout(error) || this.fail(command, error),
    );
  }

  /** Keeps the client from sending these commands later. Their senders decide what to repeat. */
  withdraw(commands: Command[]): void {
    for (const { delegate } of commands) if (delegate) withdraw(delegate);
    withdrawMatching(this.client, [...this.awaited]);
    this.awaited.clear();
    this.messages.reset();
  }

  private get options(): IoredisOptions {
    return this.client.options ?? {};
  }

  /** With `enableAutoPipelining`, the application's commands wait in a pipeline, and ours must queue behind them. */
  private isPipelined(name: string): boolean {
    const { enableAutoPipelining, autoPipeliningIgnoredCommands: ignored, keyPrefix } = this.options;
    if (!enableAutoPipelining || !PIPELINED.test(name) || ignored?.includes(name)) return false;
    // Behind a wrapper, the command may be queued too late for us to take `keyPrefix` off its channel.
    return !(name === 'spublish' && keyPrefix && this.instrumentation.wrapsMethod(name));
  }

  private call(command: Command): unknown {
    const { client } = this;
    const { name, args } = command;
    if (!this.commandClass) return callCustomClient(client, name, args);
    const pipelined = this.isPipelined(name);
    if (!pipelined && !this.wantsMethod(name)) {
      // This is all that ioredis's own method does, apart from adding `keyPrefix`.
      const delegate: ClientCommand = (command.delegate = new this.commandClass(name, args));
      delegate.promise.catch(noop);
      return internalsOf(client).sendCommand(delegate);
    }
    const before = newestCommands(client);
    const answer = callMethod(client, name, args);
    command.delegate = newestCommands(client).find(
      (newest, place) => newest !== before[place] && newest?.name === name,
    );
    // Our keys have the prefix already and our channels take none. A pipelined command hasn't been written yet.
    if (command.delegate && pipelined && this.options.keyPrefix && name !== 'publish')
      command.delegate.args = args;
    return answer;
  }

  private wantsMethod(name: string): boolean {
    if (!isPubSub(name) || !this.instrumentation.wrapsMethod(name)) return false;
    if (!/^s(publish|subscribe|unsubscribe)$/.test(name)) return true;
    // The methods would add `keyPrefix` to sharded channels, and ioredis 5 would put their subscriptions in a pipeline.
    return !this.options.keyPrefix && !this.options.enableAutoPipelining;
  }

  private awaitAnswer(command: Command, answer: unknown): void {
    this.awaited.add(command);
    this.messages.expect(command);
    const settle = (report: () => void): void => {
      if (!this.awaited.delete(command)) return;
      report();
      this.messages.settled(command);
    };
    Promise.resolve(answer).then(
      (reply) => settle(() => command.resolve(reply)),
      (error: unknown) => {
        // The reply can no longer reach us. Repeating the command on this connection could put it out of order.
        const socket = clientSocketOf(this.client);
        if (isCommandTimeout(error) && socket && !command.done) socket.destroy();
        else settle(() => this.fail(command, error));
      },
    );
  }

  private fail(command: Command, error: unknown): void {
    if (command.done) return;
    if (command.delegate) withdraw(command.delegate);
    if (!isWritable(this.client) || (isObject(error) && error.name === 'ReplyError'))
      return command.reject(error);
    // The connection is healthy, so a wrapper or a mock has refused the command, and would do so again.
    command.reject({ name: 'ReplyError', message: String(error) });
  }
}
