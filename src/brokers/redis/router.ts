import { sleep } from '../../common/time.ts';
import { addressOf } from '../kit/connection-secret.ts';
import { Reconnector } from '../kit/reconnector.ts';
import { sharer } from '../kit/shared-connection.ts';
import { Connection, type Argument } from './connection.ts';
import { Discovery, namedBy } from './discovery.ts';
import { refusal, ReplyError } from './errors.ts';
import type { Address, Servers } from './servers.ts';

const MAX_TRIES = 6;
/** While a slot moves, a request for several keys has to wait until all have. */
const SLOT_MOVE_PAUSE_MS = 100;
/** Beyond these, the oldest is forgotten. A server chooses the nodes, and a handler the keys. */
const MOST = { nodes: 64, routes: 10_000 };
const REDIRECT = /^(MOVED|ASK) \d+ (.*):(\d+)$/;
const NOT_THE_PRIMARY = /^(?:READONLY|MASTERDOWN|CLUSTERDOWN)/;

interface ClusterNode {
  address: Address;
  reconnector: Reconnector<Connection>;
}

/**
 * Takes each request to the primary that has its key. A cluster needs no setting and no map of its slots: a group
 * uses few keys, and a node that lacks one says where it is.
 */
export class Router {
  private readonly servers: Servers;
  private readonly discovery: Discovery;
  private readonly nodes = new Map<string, ClusterNode>();
  private readonly routes = new Map<string, Address>();
  private isClosed = false;

  constructor(servers: Servers) {
    this.servers = servers;
    this.discovery = new Discovery(servers, () => [...this.nodes.values()].map(({ address }) => address));
  }

  /**
   * Fails with a ProblemError. A request is sent again only if the server says that it has not run it.
   * `ifNoScript` is sent in its place to a server that does not know its script.
   */
  async send<Reply>(key: string, command: Argument[], ifNoScript?: () => Argument[]): Promise<Reply> {
    let [request, importer]: [Argument[], Address?] = [command];
    for (let tries = 1; ; tries++) {
      const connection = await (importer ? this.connectionTo(importer) : this.connectionFor(key));
      try {
        if (importer) connection.send(['ASKING']).catch(() => {});
        return (await connection.send(request)) as Reply;
      } catch (error) {
        if (!(error instanceof ReplyError)) throw error;
        if (tries === MAX_TRIES) throw refusal(connection.name, error);
        if (ifNoScript && error.message.startsWith('NOSCRIPT')) request = ifNoScript();
        else importer = await this.redirect(key, connection, error);
      }
    }
  }

  /** A connection for the caller alone, to the server that is thought to have the key. */
  async openAnother(key: string): Promise<Connection> {
    return Connection.open(this.servers, (await this.connectionFor(key)).address);
  }

  async close(): Promise<void> {
    this.isClosed = true;
    const nodes = [...this.nodes.values()];
    await Promise.all([this.discovery.close(), ...nodes.map(({ reconnector }) => reconnector.close())]);
  }

  /** Throws, unless the request is to be sent again. Gives the node to ask, if that holds for one request only. */
  private async redirect(key: string, from: Connection, error: ReplyError): Promise<Address | undefined> {
    const [, kind, host = '', port = ''] = REDIRECT.exec(error.message) ?? [];
    if (kind === 'ASK') return namedBy(from, host, port);
    if (kind === 'MOVED') {
      if (this.routes.size >= MOST.routes) takeOldest(this.routes);
      this.routes.set(key, namedBy(from, host, port));
    } else if (error.message.startsWith('TRYAGAIN')) await sleep(SLOT_MOVE_PAUSE_MS);
    else {
      if (NOT_THE_PRIMARY.test(error.message)) {
        this.routes.delete(key);
        await from.close();
      }
      throw refusal(from.name, error);
    }
    return undefined;
  }

  private connectionFor(key: string): Promise<Connection> {
    const address = this.routes.get(key);
    if (!address) return this.discovery.entry.connection();
    return this.connectionTo(address).catch((error: unknown) => {
      this.routes.delete(key);
      throw error;
    });
  }

  private connectionTo(address: Address): Promise<Connection> {
    const name = addressOf(address);
    const known = this.nodes.get(name);
    if (known) return known.reconnector.connection();
    if (this.nodes.size >= MOST.nodes) void takeOldest(this.nodes)?.reconnector.close();
    const reconnector = new Reconnector(() => Connection.open(this.servers, address));
    if (this.isClosed) void reconnector.close();
    this.nodes.set(name, { address, reconnector });
    return reconnector.connection();
  }
}

/** For monitors: groups with the same servers and login read over the same connections. */
export const shareRouter = sharer(
  (servers: Servers) => new Router(servers),
  (router) => router.close(),
);

function takeOldest<Value>(map: Map<string, Value>): Value | undefined {
  const [key = '', value] = map.entries().next().value ?? [];
  map.delete(key);
  return value;
}
