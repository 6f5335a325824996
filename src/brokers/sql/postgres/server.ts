import type { Access, Secret } from '../../contract.ts';
import { addressOf, readEndpoints, type Endpoint } from '../../kit/connection-secret.ts';
import { invalidSecret, trimmedKey } from '../../kit/secret-keys.ts';
import { readTls, type Tls } from '../../kit/tls.ts';

export type Host = Pick<Endpoint, 'host' | 'port' | 'resolver'>;

/** Plain data, since groups share connections where it is equal as JSON. */
export interface PostgresServer extends Pick<Endpoint, 'password' | 'limited'> {
  /** The first that takes writes is used. */
  hosts: Host[];
  username: string;
  database: string;
  /** `prefer` and `require` encrypt without checking the certificate, as they do in libpq. */
  encryption: 'disable' | 'prefer' | 'require' | 'verify';
  tls: Tls;
  /** For a scale-only group's monitor. */
  countsOnly?: true;
}

/** Two names for one scheme. It is `sslmode` that asks for TLS. */
const SCHEMES = { plain: { scheme: 'postgres', port: 5432 }, secure: { scheme: 'postgresql', port: 5432 } };
const SSL_MODES = ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full'];

/** `uri`, `user` and `dbname` are the names in the Secrets that operators write. They give way to Drover's own. */
export function readPostgresServer({ secret, resolver }: Access): PostgresServer {
  const key = (name: string): string | undefined => trimmedKey(secret, name);
  const url = key('url') ?? (key('host') ? '' : (key('uri') ?? ''));
  // In libpq's other form, host=a password=b, each word would be taken for a host.
  if (url && !/^postgres(?:ql)?:\/\//i.test(url))
    throw invalidSecret(secret, 'its url must start with postgres:// or postgresql://');
  const endpoints = readEndpoints(
    { secret: { ...secret, data: { ...secret.data, url } }, resolver },
    SCHEMES,
  );
  const [{ path, query, password = query.password, username = query.user ?? key('user') }] = endpoints;
  const database = key('database') ?? (path || key('dbname'));
  if (!database)
    throw invalidSecret(secret, 'it names no database. End its url with /DATABASE, or add the key database');
  if (!username) throw invalidSecret(secret, 'it names no user. Put one in its url, or add the key username');
  // A NUL would end the field in the login packet, and start another.
  if ((username + database).includes('\0')) throw invalidSecret(secret, 'its username or database has a NUL');
  return {
    hosts: endpoints.map(({ host, port, resolver: own }) => ({ host, port, resolver: own })),
    username,
    password,
    database,
    ...readEncryption(secret, query),
  };
}

export function nameOf({ hosts }: Pick<PostgresServer, 'hosts'>): string {
  return `PostgreSQL at ${hosts.map(addressOf).join(', ')}`;
}

function readEncryption(
  secret: Secret,
  query: Record<string, string>,
): Pick<PostgresServer, 'encryption' | 'tls'> {
  const asked = trimmedKey(secret, 'sslmode') ?? query.sslmode ?? (query.ssl === 'true' ? 'verify-full' : '');
  const mode = asked.toLowerCase();
  if (mode && !SSL_MODES.includes(mode))
    throw invalidSecret(secret, `its sslmode must be one of ${SSL_MODES.join(', ')}`);
  const checksOnlyCa = mode === 'verify-ca' || (mode === 'require' && trimmedKey(secret, 'ca.crt'));
  const tls = readTls(secret, checksOnlyCa ? 'ca' : undefined);
  if (mode === 'disable') {
    if (tls)
      throw invalidSecret(secret, 'it has keys for TLS, but its sslmode is disable. Remove one of them');
    return { encryption: 'disable', tls: {} };
  }
  // Channel binding is asked for to keep an impostor out. A check of the certificate does that here.
  const mustVerify = mode === 'verify-full' || query.channel_binding === 'require';
  if (mode === 'require' && !mustVerify && !tls?.verify && !tls?.serverName)
    return { encryption: 'require', tls: tls ?? {} };
  return { encryption: tls || mustVerify ? 'verify' : 'prefer', tls: tls ?? {} };
}
