import type { Exchange } from 'kafkajs/src/network/connection.js';
import { messageOf, ProblemError } from '../../../common/problem.ts';
import { misbehaves } from '../../connect-problems.ts';
import { ResponseLimiter } from '../../response-limiter.ts';
import { TOO_MANY_ROUNDS } from './bounds.ts';
import { brokerAt, connectionProblem, loginProblem, versionProblem } from './errors.ts';
import { CONNECT_TIMEOUT_MS, MAX_LIMITED_ANSWER_BYTES, MendedKafkajs } from './mended-kafkajs.ts';
import { request, type Request } from './protocol.ts';
import type { Address, Servers } from './servers.ts';

export const REQUEST_TIMEOUT_MS = 8000;

/** One connection to one broker, which answers its requests one at a time. It does not reconnect. */
export class Connection {
  isOpen = true;
  private readonly address: Address;
  private readonly servers: Servers;
  private readonly limiter: ResponseLimiter | undefined;
  private readonly wire: MendedKafkajs;
  private readonly waiters = new Set<() => void>();
  private readonly silences = new Set<NodeJS.Timeout>();
  private cause: unknown;
  private isOnTrial = false;
  private versions: Map<number, { minVersion: number; maxVersion: number }> | undefined;

  /** `isFirstContact`: this cluster has not yet answered, so it may turn out to want a login. */
  static async open(address: Address, servers: Servers, isFirstContact: boolean): Promise<Connection> {
    const connection = new Connection(address, servers);
    try {
      await connection.within(CONNECT_TIMEOUT_MS, connection.greet());
      // A broker that wants a login says so only by hanging up at the first request.
      connection.isOnTrial = isFirstContact && !servers.sasl;
      return connection;
    } catch (error) {
      connection.end();
      throw error;
    }
  }

  private constructor(address: Address, servers: Servers) {
    this.address = address;
    this.servers = servers;
    this.limiter = servers.limited && new ResponseLimiter(brokerAt(address), MAX_LIMITED_ANSWER_BYTES);
    this.wire = new MendedKafkajs(address, servers, this.limiter);
  }

  takes({ request: { apiKey, apiVersion } }: Exchange): boolean {
    const range = this.versions?.get(apiKey);
    return range !== undefined && range.minVersion <= apiVersion && apiVersion <= range.maxVersion;
  }

  /** The timeout is for silence, so that a large answer can come over a slow link. */
  async ask<Answer>(question: Request<Answer>, timeoutMs = REQUEST_TIMEOUT_MS): Promise<Answer> {
    if (this.versions && !this.takes(question)) throw versionProblem(this.address, question);
    const answer = await this.within(timeoutMs, this.wire.send(question), this.silences);
    this.isOnTrial = false;
    return answer as Answer;
  }

  async close(): Promise<void> {
    this.end();
  }

  private async greet(): Promise<void> {
    const connecting = this.wire.connect();
    if (this.wire.socket) this.limiter?.watch(this.wire.socket);
    this.wire.socket
      ?.prependListener('error', (error) => (this.cause ??= error))
      .on('data', () => this.silences.forEach((timer) => timer.refresh()))
      .on('close', () => this.end());
    await connecting;
    const { apiVersions } = await this.ask(request('ApiVersions', {}));
    this.wire.setVersions(Object.fromEntries(apiVersions.map((api) => [api.apiKey, api])));
    this.wire.setSupportAuthenticationProtocol(true);
    this.versions = new Map(apiVersions.map((api) => [api.apiKey, api]));
    await this.wire.authenticate().catch((error: unknown) => {
      if (messageOf(error).includes(TOO_MANY_ROUNDS))
        throw misbehaves(brokerAt(this.address), TOO_MANY_ROUNDS);
      const isLost = /Closed connection|Connection error|Not connected/.test(messageOf(error));
      throw isLost ? error : loginProblem(this.address, this.servers, this.wire.handshake);
    });
  }

  /** After any failure the connection is not to be trusted, so it ends, and with it all that waits on it. */
  private async within<T>(timeoutMs: number, work: Promise<T>, timers?: Set<NodeJS.Timeout>): Promise<T> {
    const ended = Promise.withResolvers<never>();
    this.waiters.add(ended.reject);
    if (!this.isOpen) ended.reject();
    const timer = setTimeout(() => {
      this.isOnTrial = false;
      this.end();
    }, timeoutMs);
    timers?.add(timer);
    try {
      const answer = Promise.race([work, ended.promise]);
      return await (this.limiter?.answer(answer) ?? answer);
    } catch (error) {
      this.end();
      if (error instanceof ProblemError) throw error;
      // The decoders throw this.
      if (error instanceof RangeError) throw misbehaves(brokerAt(this.address));
      throw this.isOnTrial
        ? loginProblem(this.address, this.servers)
        : connectionProblem(this.cause, this.address, this.servers);
    } finally {
      clearTimeout(timer);
      timers?.delete(timer);
      this.waiters.delete(ended.reject);
    }
  }

  private end(): void {
    this.isOpen = false;
    this.wire.socket?.destroy();
    // A broker can have requests held back for weeks, by a timer.
    this.wire.requestQueue.destroy();
    for (const fail of this.waiters) fail();
  }
}
