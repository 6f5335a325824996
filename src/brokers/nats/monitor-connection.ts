import { withDeadline } from '../../common/time.ts';
import { misbehaves } from '../kit/connect-problems.ts';
import { connectionSharer, type SharedConnection } from '../kit/shared-connection.ts';
import { Connection } from './connection.ts';
import { noAnswer, requestProblem } from './errors.ts';
import type { Servers } from './servers.ts';

const READ_TIMEOUT_MS = 6000;

const shareConnection = connectionSharer((servers: Servers) => Connection.open(servers, 'drover supervisor'));

/** A monitor's share in a connection. Its requests fail with a ProblemError, in time. */
export class MonitorConnection {
  private readonly shared: SharedConnection<Connection>;

  constructor(servers: Servers) {
    this.shared = shareConnection(servers);
  }

  async ask<T>(stream: string, asking: (connection: Connection) => Promise<T>): Promise<T> {
    const resource = `stream "${stream}"`;
    try {
      return await withDeadline(this.shared.connection().then(asking), READ_TIMEOUT_MS, () =>
        noAnswer(resource),
      );
    } catch (error) {
      // What is not JSON, or lacks a part.
      if (error instanceof SyntaxError || error instanceof TypeError) throw misbehaves('NATS');
      throw requestProblem(error, resource);
    }
  }

  release(): Promise<void> {
    return this.shared.release();
  }
}
