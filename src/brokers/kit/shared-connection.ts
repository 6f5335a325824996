import { Reconnector, type Closable } from './reconnector.ts';

/** One monitor's share in a connection. */
export interface SharedConnection<Connection> {
  connection(): Promise<Connection>;
  release(): Promise<void>;
}

/** Lets groups with the same address and login read their sources over one connection. */
export function connectionSharer<Server, Connection extends Closable>(
  open: (server: Server) => Promise<Connection>,
): (server: Server) => SharedConnection<Connection> {
  const reconnectors = new Map<string, { reconnector: Reconnector<Connection>; users: Set<object> }>();
  return (server) => {
    const key = JSON.stringify(server);
    const { reconnector, users } = reconnectors.get(key) ?? {
      reconnector: new Reconnector(() => open(server)),
      users: new Set(),
    };
    const share = {
      connection: () => reconnector.connection(),
      async release(): Promise<void> {
        if (!users.delete(share) || users.size > 0) return;
        reconnectors.delete(key);
        await reconnector.close();
      },
    };
    reconnectors.set(key, { reconnector, users: users.add(share) });
    return share;
  };
}
