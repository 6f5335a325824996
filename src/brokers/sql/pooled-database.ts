import type { Problem } from '../../common/problem.ts';
import { sleep } from '../../common/time.ts';
import { connectionSharer, type SharedConnection } from '../kit/shared-connection.ts';
import type { Connector, PooledConnection } from './connector.ts';
import type { Row, Session } from './database.ts';
import { Pool, type ClientId } from './pool.ts';
import type { Statement } from './statement.ts';

const CONFLICT_RETRIES = 10;

export interface PoolShare<Connection extends PooledConnection> extends SharedConnection<Pool<Connection>> {
  connector: Connector<Connection>;
}

/** Gives shares in one pool for all servers that are equal as JSON. */
export function poolSharer<Server, Connection extends PooledConnection>(
  connectorTo: (server: Server) => Connector<Connection>,
): (server: Server) => PoolShare<Connection> {
  const share = connectionSharer(async (server: Server) => new Pool(connectorTo(server)));
  return (server) => ({ ...share(server), connector: connectorTo(server) });
}

/** The part of a Database that is the same for every server. */
export class PooledDatabase<Connection extends PooledConnection> {
  warning: Problem | undefined;
  pool: object | undefined;
  private readonly share: PoolShare<Connection>;
  private readonly client: ClientId;

  constructor(share: PoolShare<Connection>, client: ClientId) {
    this.share = share;
    this.client = client;
  }

  query<Column extends string>(statement: Statement): Promise<Row<Column>[]> {
    return this.request((connection) => connection.query(statement));
  }

  transaction<T>(work: (session: Session) => Promise<T>): Promise<T> {
    return this.request((connection) => connection.transaction(work));
  }

  close(): Promise<void> {
    return this.share.release();
  }

  protected async request<T>(work: (connection: Connection) => Promise<T>): Promise<T> {
    const { connector } = this.share;
    for (let tries = 1; ; tries++) {
      try {
        const pool = await this.share.connection();
        const result = await pool.use(this.client, work);
        this.warning = pool.warning;
        this.pool = pool;
        return result;
      } catch (error) {
        if (!connector.isConflict(error) || tries > CONFLICT_RETRIES) throw connector.problemOf(error);
        await sleep(Math.random() * 10 * tries);
      }
    }
  }
}
