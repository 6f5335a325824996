/** More redeliveries in a row than this, beyond the worker's own share, are not what dead workers leave. */
const LONGEST_RUN = 100;

/**
 * Decides whether a redelivery means that a worker died with the message. RabbitMQ sets the same flag
 * after a lost connection, and on every message of a classic queue after the broker itself has crashed.
 *
 * Excusing too much is safe: a poison message kills this worker too, and the next one excuses nothing.
 */
export class Redeliveries {
  private outlivedConnection = false;
  private run = 0;

  noteSubscriptionEnd(reason: string): void {
    if (reason === 'BrokerUnreachable') this.outlivedConnection = true;
    // Here the message is at fault, and nothing but its count would ever stop it.
    if (reason === 'AckTimeout') this.outlivedConnection = false;
  }

  isCrashRedelivery(redelivered: boolean, limit: number): boolean {
    this.run = redelivered ? this.run + 1 : 0;
    return redelivered && !this.outlivedConnection && this.run <= LONGEST_RUN + limit;
  }
}
