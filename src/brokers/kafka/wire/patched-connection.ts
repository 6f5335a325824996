import { connect, isIP } from 'node:net';
import { connect as connectTls } from 'node:tls';
import KafkajsConnection, { type Exchange } from 'kafkajs/src/network/connection.js';
import { MIB } from '../../../common/bytes.ts';
import { type ResponseLimiter } from '../../response-limiter.ts';
import { boundKafkajs } from './bounds.ts';
import type { Handshake } from './errors.ts';
import type { HostPort, ClusterConfig } from './config.ts';

export const CONNECT_TIMEOUT_MS = 5000;
/** What is no Kafka answer, such as a TLS alert or a web page, reads as a length beyond this. */
const MAX_ANSWER_BYTES = 256 * MIB;
export const MAX_LIMITED_ANSWER_BYTES = 8 * MIB;
const SASL_HANDSHAKE = 17;

boundKafkajs();

const silent = {
  namespace: (): object => silent,
  debug(): void {},
  info(): void {},
  warn(): void {},
  error(): void {},
};

/** kafkajs's connection, with its faults patched. */
export class PatchedConnection extends KafkajsConnection {
  handshake: Handshake | undefined;
  private readonly limiter: ResponseLimiter | undefined;

  constructor({ host, port }: HostPort, { tls, sasl, resolver }: ClusterConfig, limiter?: ResponseLimiter) {
    const options = { host, port, lookup: resolver?.lookup };
    super({
      host,
      port,
      clientId: 'drover',
      logger: silent,
      sasl: sasl && { ...sasl },
      socketFactory: ({ onConnect }) =>
        (tls
          ? connectTls({ ...options, ...tls, servername: isIP(host) ? undefined : host }, onConnect)
          : connect(options, onConnect)
        ).setNoDelay(),
      // Its own timeouts leave the socket open, and poll ten times a second.
      connectionTimeout: CONNECT_TIMEOUT_MS + 1000,
      requestTimeout: 0,
      enforceRequestTimeout: false,
    });
    this.limiter = limiter;
    // Left alone, this wakes the process every millisecond.
    const queue = this.requestQueue;
    const schedule = queue.scheduleCheckPendingRequests.bind(queue);
    queue.scheduleCheckPendingRequests = () => {
      if (queue.pending.length > 0 && !this.socket?.destroyed) schedule();
    };
  }

  /** A refused handshake lists the mechanisms on offer, which kafkajs would drop. */
  override send(exchange: Exchange): Promise<unknown> {
    if (exchange.request.apiKey !== SASL_HANDSHAKE) return super.send(exchange);
    const { decode, parse } = exchange.response;
    return super.send({
      ...exchange,
      response: { decode, parse: (answer) => parse((this.handshake = answer as Handshake)) },
    });
  }

  /** An error from here would be uncaught. */
  override processData(data: Buffer): void {
    try {
      super.processData(data);
      if (this.versions && this.bytesNeeded > MAX_LIMITED_ANSWER_BYTES) this.limiter?.refuseSize();
      if (this.bytesNeeded > MAX_ANSWER_BYTES) this.socket?.destroy();
    } catch {
      this.limiter?.refuse();
      this.socket?.destroy();
    }
  }
}
