import { backoffMs } from '../../common/time.ts';

const BACKOFF = { firstMs: 250, maxMs: 5000 };

export interface Closable {
  readonly isOpen: boolean;
  close(): Promise<void>;
}

/** A connection that is made when needed, and made again when lost. */
export class Reconnector<Connection extends Closable> {
  /** The latest connection, open or not. */
  current: Connection | undefined;
  private readonly open: () => Promise<Connection>;
  private attempt: Promise<Connection> | undefined;
  private attemptStandsUntil = 0;
  private failures = 0;
  private closed = false;

  constructor(open: () => Promise<Connection>) {
    this.open = open;
  }

  /** Callers share one attempt, and for a while its failure, so that a broker is never hammered. */
  connection(): Promise<Connection> {
    if (this.closed) return Promise.reject(new Error('The connection is closed'));
    if (this.current?.isOpen) return Promise.resolve(this.current);
    if (!this.attempt || performance.now() >= this.attemptStandsUntil) this.attempt = this.connect();
    return this.attempt;
  }

  async close(): Promise<void> {
    this.closed = true;
    await this.current?.close();
  }

  private async connect(): Promise<Connection> {
    this.attemptStandsUntil = Infinity;
    try {
      this.current = await this.open();
      this.failures = 0;
      if (this.closed) await this.current.close();
      return this.current;
    } catch (error) {
      this.failures++;
      throw error;
    } finally {
      this.attemptStandsUntil = performance.now() + backoffMs(this.failures, BACKOFF);
    }
  }
}
