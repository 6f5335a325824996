// One operator reads the sources of all groups, from servers that the groups choose. So it limits their answers.
// A worker does not: it has one server, and large messages to take from it.
import { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { KIB, MIB } from '../../common/bytes.ts';
import { ProblemError } from '../../common/problem.ts';
import { misbehaves } from './connect-problems.ts';
import { findingSockets } from './sockets.ts';

export const TOO_MUCH = 'sent more than Drover takes for one answer';

/** Until a server has finished its greeting, with any TLS handshake that is part of it. */
const GREETING_BYTES = 64 * KIB;
/** For the unfinished answers of all servers together. */
const PROCESS_BYTES = 64 * MIB;
/** A backstop, beyond every broker's own timeout: a trickle of bytes holds some of those off. */
const ANSWER_TIMEOUT_MS = 20_000;

/**
 * Some clients start in plain text and then put TLS on top. Node takes over the handle of a `Socket` for that, and
 * its bytes would pass unseen. With this prototype a socket works as before, but TLS has to read it as a stream.
 */
const SOCKET_AS_STREAM = Object.create(
  Duplex.prototype,
  Object.getOwnPropertyDescriptors(Socket.prototype),
) as object;

/** Hangs up on a server that sends too much for one answer, never finishes one, or makes a parser throw. */
export class ResponseLimiter {
  private static readonly holders = new Set<ResponseLimiter>();
  private static total = 0;
  private readonly server: string;
  private readonly allowance: number;
  private readonly sockets = new Set<Socket>();
  private readonly waiters = new Set<(problem: ProblemError) => void>();
  private limit = GREETING_BYTES;
  private taken = 0;

  /** `server` is a name for messages. With an allowance of Infinity, as in a worker, it does nothing. */
  constructor(server: string, allowance: number) {
    this.server = server;
    this.allowance = allowance;
  }

  /** Limits every socket that `connect` opens, now or later, whatever the client library. */
  watch<T>(connect: () => T): T {
    return this.allowance === Infinity ? connect() : findingSockets((socket) => this.meter(socket), connect);
  }

  /** Waits for one answer, which renews the allowance. A failure counts as one unless `isSilence`. */
  async answer<T>(asking: Promise<T>, isSilence?: (error: unknown) => boolean): Promise<T> {
    if (this.allowance === Infinity) return asking;
    const cut = Promise.withResolvers<never>();
    const timer = setTimeout(() => this.hangUp(this.tooLate()), ANSWER_TIMEOUT_MS);
    this.waiters.add(cut.reject);
    try {
      const answer = await Promise.race([cut.promise, asking]);
      this.renew();
      return answer;
    } catch (error) {
      if (!isSilence?.(error)) this.renew();
      throw error;
    } finally {
      clearTimeout(timer);
      this.waiters.delete(cut.reject);
    }
  }

  /** For a protocol in which some bytes take far more memory than their size. Gives whether to read on. */
  charge(bytes: number): boolean {
    if (this.sockets.size === 0) return false;
    this.taken += bytes;
    ResponseLimiter.total += bytes;
    ResponseLimiter.holders.add(this);
    if (this.taken > this.limit) this.refuseSize();
    else if (ResponseLimiter.total > PROCESS_BYTES)
      [...ResponseLimiter.holders].reduce((a, b) => (a.taken >= b.taken ? a : b)).refuseSize();
    return this.sockets.size > 0;
  }

  refuseSize(): void {
    this.refuse(TOO_MUCH);
  }

  refuse(fault?: string): void {
    this.hangUp(misbehaves(this.server, fault));
  }

  /** Ends the sockets at once, and fails all that waits on them. */
  hangUp(problem = new ProblemError('Closed', `The connection to ${this.server} has been closed.`)): void {
    for (const fail of this.waiters) fail(problem);
    // With an error, or amqplib would not notice.
    for (const socket of this.sockets) socket.destroy(problem);
    this.sockets.clear();
    this.resetCount();
  }

  /** It wraps `emit`, since a listener could not keep a chunk from the library, which may also remove it. */
  private meter(socket: Socket): void {
    if (this.sockets.has(socket)) return;
    this.sockets.add(socket);
    if (!('encrypted' in socket)) Object.setPrototypeOf(socket, SOCKET_AS_STREAM);
    const emit = socket.emit.bind(socket) as (event: string | symbol, ...args: unknown[]) => boolean;
    socket.emit = (event: string | symbol, ...args: unknown[]): boolean => {
      if (event === 'data') this.charge((args[0] as Buffer).length);
      if (event === 'data' && !this.sockets.has(socket)) return false;
      // The libraries only half-close, which a silent peer would leave open for good.
      if (event === 'finish') socket.destroy();
      if (event === 'close' && this.sockets.delete(socket) && this.sockets.size === 0) this.resetCount();
      try {
        return emit(event, ...args);
      } catch {
        if (event !== 'error' && this.sockets.has(socket)) this.refuse();
        return true;
      }
    };
  }

  private renew(): void {
    this.limit = this.allowance;
    this.resetCount();
  }

  private resetCount(): void {
    ResponseLimiter.total -= this.taken;
    ResponseLimiter.holders.delete(this);
    this.taken = 0;
  }

  private tooLate(): ProblemError {
    return new ProblemError(
      'BrokerUnreachable',
      `${this.server} left a request unanswered for ${ANSWER_TIMEOUT_MS / 1000} seconds. Check its load, and the network.`,
    );
  }
}
