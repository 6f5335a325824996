import { credsAuthenticator } from '@nats-io/transport-node';
import type { Access, Secret } from '../contract.ts';
import { invalidSecret, readEndpoints, trimmedKey, type Endpoint } from '../kit/connection-secret.ts';

export type Address = Pick<Endpoint, 'host' | 'port' | 'resolver'>;

interface Login {
  user?: string;
  pass?: string;
  token?: string;
  /** The text of a credentials file. */
  creds?: string;
}

/** All that is needed to connect to one cluster, by any of its addresses. */
export interface Servers extends Pick<Endpoint, 'tls' | 'limited'> {
  addresses: Address[];
  login: Login;
}

const SCHEMES = { plain: { scheme: 'nats', port: 4222 }, secure: { scheme: 'tls', port: 4222 } };

export function readServers(access: Access): Servers {
  const endpoints = readEndpoints(access, SCHEMES);
  return {
    addresses: endpoints.map(({ host, port, resolver }) => ({ host, port, resolver })),
    login: readLogin(access.secret, endpoints[0]),
    tls: endpoints[0].tls,
  };
}

function readLogin(secret: Secret, { username, password }: Endpoint): Login {
  const token = trimmedKey(secret, 'token');
  const creds = readCreds(secret);
  if (token) return { token, creds };
  // As NATS's own tools read nats://TOKEN@host.
  const isToken = password === undefined && trimmedKey(secret, 'username') === undefined;
  return isToken ? { token: username, creds } : { user: username, pass: password, creds };
}

function readCreds(secret: Secret): string | undefined {
  const text = trimmedKey(secret, 'creds');
  if (!text) return undefined;
  // The client's pattern backtracks without end over a long row of dashes, so it gets the two values alone.
  const creds = valuesIn(text)
    .map((value) => `------\n${value}\n------\n`)
    .join('');
  try {
    credsAuthenticator(Buffer.from(creds))();
  } catch {
    throw invalidSecret(secret, "its creds must be a whole credentials file, with the user's JWT and seed");
  }
  return creds;
}

/** The JWT and the seed: the first two lines that each stand between rules of their own. */
function valuesIn(creds: string): string[] {
  const lines = creds
    .split('\n')
    .map((line) => line.trim())
    .filter(Boolean);
  const isRule = (line = ''): boolean => line.startsWith('---') && line.endsWith('---');
  const values: string[] = [];
  for (let at = 1; at < lines.length && values.length < 2; at++) {
    const line = lines[at] ?? '';
    if (!isRule(lines[at - 1]) || !isRule(lines[at + 1]) || !/^[\w.=+/-]+$/.test(line)) continue;
    values.push(line);
    at += 2;
  }
  return values;
}
