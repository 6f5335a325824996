import type { PostgresSource } from '../../../api/source.ts';
import type { Access, Broker } from '../../contract.ts';
import { openTable } from '../broker.ts';
import type { Connector } from '../connector.ts';
import { poolSharer } from '../pooled-database.ts';
import { PostgresConnection } from './connection.ts';
import { Postgres } from './database.ts';
import { PostgresDriver } from './driver.ts';
import { isConflict, postgresProblem } from './errors.ts';
import { nameOf, readPostgresServer, type PostgresServer } from './server.ts';

const connectorTo = (server: PostgresServer): Connector<PostgresConnection> => ({
  name: nameOf(server),
  create: () => new PostgresConnection(server),
  problemOf: (error) => postgresProblem(error, nameOf(server)),
  isConflict,
});
const shareAmongMonitors = poolSharer(connectorTo);

export function open(source: PostgresSource, access: Access): Broker {
  const server = readPostgresServer(access);
  const shareWithinWorker = poolSharer(connectorTo);
  const connect = (): Postgres => new Postgres(source, server.database, shareWithinWorker(server), Symbol());
  return openTable(
    source,
    connect,
    // Groups on one table are locked out together, so they count as one client.
    (use) =>
      new Postgres(
        source,
        server.database,
        shareAmongMonitors({ ...server, ...use, limited: true }),
        source.table,
      ),
    (host, log) => new PostgresDriver({ connect, server }, source, host, log),
  );
}
