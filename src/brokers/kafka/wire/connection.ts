import { messageOf, ProblemError } from '../../../common/problem.ts';
import { misbehaves } from '../../kit/connect-problems.ts';
import { ResponseLimiter } from '../../kit/response-limiter.ts';
import type { ClusterConfig, HostPort } from './config.ts';
import { brokerAt, connectionProblem, loginProblem, versionProblem } from './errors.ts';
import {
  CONNECT_TIMEOUT_MS,
  MAX_LIMITED_ANSWER_BYTES,
  PatchedConnection,
  TOO_MANY_ROUNDS,
  type Exchange,
} from './kafkajs.ts';
import { buildRequest, type KafkaRequest } from './protocol.ts';

export const REQUEST_TIMEOUT_MS = 8000;

/** One connection to one broker, which answers its requests one at a time. It does not reconnect. */
export class KafkaConnection {
  isOpen = true;
  private readonly address: HostPort;
  private readonly config: ClusterConfig;
  private readonly limiter: ResponseLimiter;
  private readonly kafkajs: PatchedConnection;
  private readonly waiters = new Set<() => void>();
  private readonly idleTimers = new Set<NodeJS.Timeout>();
  private cause: unknown;
  private mayNeedLogin = false;
  private versions: Map<number, { minVersion: number; maxVersion: number }> | undefined;

  /** `isFirstContact`: this cluster has not yet answered, so it may turn out to want a login. */
  static async open(
    address: HostPort,
    config: ClusterConfig,
    isFirstContact: boolean,
  ): Promise<KafkaConnection> {
    const connection = new KafkaConnection(address, config);
    try {
      await connection.within(CONNECT_TIMEOUT_MS, connection.initialise());
      // A broker that wants a login says so only by hanging up at the first request.
      connection.mayNeedLogin = isFirstContact && !config.sasl;
      return connection;
    } catch (error) {
      connection.end();
      throw error;
    }
  }

  private constructor(address: HostPort, config: ClusterConfig) {
    this.address = address;
    this.config = config;
    this.limiter = new ResponseLimiter(
      brokerAt(address),
      config.limited ? MAX_LIMITED_ANSWER_BYTES : Infinity,
    );
    this.kafkajs = new PatchedConnection(address, config, this.limiter);
  }

  takes({ request: { apiKey, apiVersion } }: Exchange): boolean {
    const range = this.versions?.get(apiKey);
    return range !== undefined && range.minVersion <= apiVersion && apiVersion <= range.maxVersion;
  }

  /** The timeout is for silence, so that a large answer can come over a slow link. */
  async ask<Answer>(request: KafkaRequest<Answer>, timeoutMs = REQUEST_TIMEOUT_MS): Promise<Answer> {
    if (this.versions && !this.takes(request)) throw versionProblem(this.address, request);
    const answer = await this.within(timeoutMs, this.kafkajs.send(request), this.idleTimers);
    this.mayNeedLogin = false;
    return answer as Answer;
  }

  async close(): Promise<void> {
    this.end();
  }

  private async initialise(): Promise<void> {
    const connecting = this.limiter.watch(() => this.kafkajs.connect());
    this.kafkajs.socket
      ?.prependListener('error', (error) => (this.cause ??= error))
      .on('data', () => this.idleTimers.forEach((timer) => timer.refresh()))
      .on('close', () => this.end());
    await connecting;
    const { apiVersions } = await this.ask(buildRequest('ApiVersions', {}));
    this.kafkajs.setVersions(Object.fromEntries(apiVersions.map((api) => [api.apiKey, api])));
    this.kafkajs.setSupportAuthenticationProtocol(true);
    this.versions = new Map(apiVersions.map((api) => [api.apiKey, api]));
    await this.kafkajs.authenticate().catch((error: unknown) => {
      if (messageOf(error).includes(TOO_MANY_ROUNDS))
        throw misbehaves(brokerAt(this.address), TOO_MANY_ROUNDS);
      const isLost = /Closed connection|Connection error|Not connected/.test(messageOf(error));
      throw isLost ? error : loginProblem(this.address, this.config.sasl, this.kafkajs.handshake);
    });
  }

  /** After any failure the connection is not to be trusted, so it ends, and with it all that waits on it. */
  private async within<T>(timeoutMs: number, work: Promise<T>, timers?: Set<NodeJS.Timeout>): Promise<T> {
    const ended = Promise.withResolvers<never>();
    this.waiters.add(ended.reject);
    if (!this.isOpen) ended.reject();
    const timer = setTimeout(() => {
      this.mayNeedLogin = false;
      this.end();
    }, timeoutMs);
    timers?.add(timer);
    try {
      return await this.limiter.answer(Promise.race([work, ended.promise]));
    } catch (error) {
      this.end();
      if (error instanceof ProblemError) throw error;
      // The decoders throw this.
      if (error instanceof RangeError) throw misbehaves(brokerAt(this.address));
      throw this.mayNeedLogin
        ? loginProblem(this.address, this.config.sasl)
        : connectionProblem(this.cause, this.address, this.config.bootstrap);
    } finally {
      clearTimeout(timer);
      timers?.delete(timer);
      this.waiters.delete(ended.reject);
    }
  }

  private end(): void {
    this.isOpen = false;
    this.kafkajs.socket?.destroy();
    // A broker can have requests held back for weeks, by a timer.
    this.kafkajs.requestQueue.destroy();
    for (const fail of this.waiters) fail();
  }
}
