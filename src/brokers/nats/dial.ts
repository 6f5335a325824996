import { lookup, type LookupAddress } from 'node:dns';
import type { Socket } from 'node:net';
import {
  connect,
  credsAuthenticator,
  type NatsConnection,
  type NodeConnectionOptions,
} from '@nats-io/transport-node';
import type { ProblemError } from '../../common/problem.ts';
import { mostSpecific } from '../kit/connect-problems.ts';
import { addressOf } from '../kit/connection-secret.ts';
import { findingSockets, gatherWrites } from '../kit/sockets.ts';
import { tlsOptions } from '../kit/tls.ts';
import { connectProblem } from './errors.ts';
import { connectLimited } from './limits.ts';
import type { Address, Servers } from './servers.ts';

const CONNECT_TIMEOUT_MS = 4000;
const PING = { pingInterval: 4000, maxPingOut: 3 };

export interface Dialled {
  client: NatsConnection;
  /** Ends the connection at once, whatever state the other end is in. */
  hangUp(): void;
  /** Has later connections try this server last. */
  avoid(): void;
}

const avoided = new WeakMap<Servers, string>();

/** Connects to the first address that answers. Those that the cluster advertises are never sent the login. */
export async function dial(servers: Servers, name: string): Promise<Dialled> {
  const problems: ProblemError[] = [];
  const note = (problem: ProblemError): void => void problems.push(problem);
  for await (const [address, ip] of candidates(servers, note)) {
    const options = { ...optionsFor(servers, address), name, servers: ip };
    const dialled = await dialOne(address, options, servers).catch(note);
    if (dialled) return { ...dialled, avoid: () => void avoided.set(servers, ip) };
  }
  throw mostSpecific(problems);
}

async function* candidates(
  servers: Servers,
  note: (problem: ProblemError) => void,
): AsyncGenerator<[Address, ip: string]> {
  const last: [Address, string][] = [];
  for (const address of servers.addresses) {
    const ips = await resolve(address).catch((error: unknown) => note(connectProblem(error, address)));
    for (const ip of ips ?? []) {
      if (ip === avoided.get(servers)) last.push([address, ip]);
      else yield [address, ip];
    }
  }
  yield* last;
}

async function dialOne(
  address: Address,
  options: NodeConnectionOptions,
  { limited, apiPrefix }: Servers,
): Promise<Omit<Dialled, 'avoid'>> {
  // The client leaves its socket open when a peer is silent.
  const sockets: Socket[] = [];
  const hangUp = (): void => sockets.forEach((socket) => socket.destroy());
  function keep(socket: Socket): void {
    sockets.push(socket);
    // A PING that came after a refused CONNECT would reset the connection, and the client would report only EPIPE.
    // Gathering for a whole turn of the event loop also lets acknowledgements and the next pull share a write.
    // It waits a tick, since connecting restores the socket's own `write`.
    process.nextTick(gatherWrites, socket, setImmediate);
  }
  try {
    const open = (): Promise<NatsConnection> => findingSockets(keep, () => connect(options));
    const client = await (limited ? connectLimited(address, apiPrefix, open) : open());
    return { client, hangUp };
  } catch (error) {
    const inHandshake = options.tls !== null && sockets.some((socket) => socket.bytesRead > 0);
    hangUp();
    throw connectProblem(error, address, inHandshake);
  }
}

function optionsFor(servers: Servers, { host }: Address): NodeConnectionOptions {
  const { tls, handshakeFirst, inboxPrefix } = servers;
  const { creds, ...login } = servers.login;
  return {
    ...login,
    ...PING,
    authenticator: creds === undefined ? undefined : credsAuthenticator(Buffer.from(creds)),
    // The client hands these to Node as they are, though its types list only a few.
    tls: tls ? ({ ...tlsOptions(tls, host), handshakeFirst } as NodeConnectionOptions['tls']) : null,
    inboxPrefix,
    timeout: CONNECT_TIMEOUT_MS,
    reconnect: false,
    ignoreClusterUpdates: true,
    noAsyncTraces: true,
  };
}

function resolve({ host, port, resolver }: Address): Promise<string[]> {
  return new Promise((succeed, fail) => {
    (resolver?.lookup ?? lookup)(host, { all: true }, (error, found) => {
      if (error) fail(error);
      else succeed((found as LookupAddress[]).map(({ address }) => addressOf({ host: address, port })));
    });
  });
}
