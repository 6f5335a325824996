// One operator reads the sources of all groups, from servers that the groups choose. So its connections are
// limited. A worker's are not: it has one server, and large messages to take from it.
import type { Socket } from 'node:net';
import { KIB, MIB } from '../common/bytes.ts';
import { ProblemError } from '../common/problem.ts';
import { misbehaves } from './connect-problems.ts';
import { findUpgrade } from './sockets.ts';

export const TOO_MUCH = 'sent more than Drover takes for one answer';

/** Until a server has finished its greeting. */
const GREETING_BYTES = 32 * KIB;
/** For the unfinished answers of all servers together. */
const PROCESS_BYTES = 64 * MIB;
/** A backstop, beyond every broker's own timeout: a trickle of bytes holds some of those off. */
const ANSWER_TIMEOUT_MS = 20_000;

/** Hangs up on a server that sends too much for one answer, never finishes one, or makes a parser throw. */
export class ResponseLimiter {
  private static readonly holders = new Set<ResponseLimiter>();
  private static total = 0;
  private readonly server: string;
  private readonly allowance: number;
  private readonly weigh: (chunk: Buffer) => number;
  private readonly sockets = new Set<Socket>();
  private readonly waiters = new Set<(problem: ProblemError) => void>();
  private limit = GREETING_BYTES;
  private taken = 0;

  /** `server` is a name for messages. `weigh` is for a protocol in which some bytes cost more than others. */
  constructor(server: string, allowance: number, weigh = (chunk: Buffer): number => chunk.length) {
    this.server = server;
    this.allowance = allowance;
    this.weigh = weigh;
  }

  /** It wraps `emit`, since a listener could not keep a chunk from the library, which may also remove it. */
  watch(socket: Socket): void {
    this.sockets.add(socket);
    findUpgrade(socket, (secure) => this.watch(secure));
    const emit = socket.emit.bind(socket) as (event: string | symbol, ...args: unknown[]) => boolean;
    socket.emit = (event: string | symbol, ...args: unknown[]): boolean => {
      if (event === 'data') this.charge(this.weigh(args[0] as Buffer));
      if (event === 'data' && !this.sockets.has(socket)) return false;
      // The libraries only half-close, which a silent peer would leave open for good.
      if (event === 'finish') socket.destroy();
      if (event === 'close' && this.sockets.delete(socket) && this.sockets.size === 0) this.forgive();
      try {
        return emit(event, ...args);
      } catch {
        if (event !== 'error' && this.sockets.has(socket)) this.refuse();
        return true;
      }
    };
  }

  /** Waits for one answer, which renews the allowance. A failure counts as one unless `isSilence`. */
  async answer<T>(asking: Promise<T>, isSilence?: (error: unknown) => boolean): Promise<T> {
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

  charge(bytes: number): void {
    if (this.sockets.size === 0) return;
    this.taken += bytes;
    ResponseLimiter.total += bytes;
    ResponseLimiter.holders.add(this);
    if (this.taken > this.limit) this.refuseSize();
    else if (ResponseLimiter.total > PROCESS_BYTES)
      [...ResponseLimiter.holders].reduce((a, b) => (a.taken >= b.taken ? a : b)).refuseSize();
  }

  refuseSize(): void {
    this.refuse(TOO_MUCH);
  }

  refuse(deed?: string): void {
    this.hangUp(misbehaves(this.server, deed));
  }

  /** Ends the sockets at once, and fails all that waits on them. */
  hangUp(problem = new ProblemError('Closed', `The connection to ${this.server} has been closed.`)): void {
    for (const fail of this.waiters) fail(problem);
    // With an error, or amqplib would not notice. TLS first, since it has taken over the plain socket's handle.
    for (const socket of [...this.sockets].reverse()) socket.destroy(problem);
    this.sockets.clear();
    this.forgive();
  }

  private renew(): void {
    this.limit = this.allowance;
    this.forgive();
  }

  private forgive(): void {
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
