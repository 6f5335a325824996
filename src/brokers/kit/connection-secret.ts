import { createSecureContext } from 'node:tls';
import { ProblemError } from '../../common/problem.ts';
import type { Access, Secret } from '../contract.ts';

/** Of a longer list the rest go unused, since Kafka's are all tried at once. */
const MAX_SERVERS = 64;
/** Only `service` and `pod.service` depend on who asks. Groups that use any other name can share a connection. */
const SHORT_NAME = /^[\w-]+(?:\.[\w-]+)?$/;

/** A broker's address and login, from a Secret. */
export interface Endpoint {
  host: string;
  port: number;
  /** The URL's path without its first slash, decoded. */
  path: string;
  query: Record<string, string>;
  username: string | undefined;
  password: string | undefined;
  saslMechanism: string | undefined;
  tls: { ca?: string; cert?: string; key?: string } | undefined;
  /** Give its `lookup` to the client library, or the operator will not find a Service by its short name. */
  resolver: Access['resolver'];
  /** A source sets this for its monitor, whose connections are to be under a ResponseLimiter. */
  limited?: true;
}

/** A broker's URL scheme and usual port, without and with TLS. */
type Schemes = Record<'plain' | 'secure', { scheme: string; port: number }>;

type Address = Pick<Endpoint, 'host' | 'port' | 'path' | 'query' | 'username' | 'password'> & {
  secure: boolean;
};

/** No message here quotes a value: any part of a malformed URL may be a password. */
export function invalidSecret(secret: Secret, fault: string): ProblemError {
  return new ProblemError('SecretInvalid', `Secret "${secret.name}": ${fault}.`);
}

/** A key's value, without the byte-order mark and spaces that files and `echo` add. */
export function trimmedKey(secret: Secret, key: string): string | undefined {
  return secret.data[key]?.trim() || undefined;
}

export function readEndpoint({ secret, resolver }: Access, schemes: Schemes): Endpoint {
  const tls = readCertificates(secret);
  const url = trimmedKey(secret, 'url');
  const { secure, ...address } = url
    ? fromUrl(secret, url, schemes)
    : fromHost(secret, schemes, tls !== undefined);
  // Where TLS has a port of its own, the scheme cannot be overruled.
  if (tls && !secure && schemes.plain.port !== schemes.secure.port) {
    const { plain, secure: wanted } = schemes;
    throw invalidSecret(
      secret,
      `it has certificates, but its url is ${plain.scheme}://. Use ${wanted.scheme}://, or remove them`,
    );
  }
  return {
    ...address,
    username: trimmedKey(secret, 'username') ?? address.username,
    // Spaces can be part of a password; a file's first mark and last line ending cannot.
    password: secret.data.password?.replace(/^\uFEFF|\r?\n$/g, '') ?? address.password,
    saslMechanism: trimmedKey(secret, 'saslMechanism')?.toUpperCase(),
    tls: tls ?? (secure ? {} : undefined),
    resolver: SHORT_NAME.test(address.host) ? resolver : undefined,
  };
}

/** For a url that lists servers, with commas between them. The login and TLS setting of the first are for all. */
export function readEndpoints({ secret, resolver }: Access, schemes: Schemes): [Endpoint, ...Endpoint[]] {
  const urls = trimmedKey(secret, 'url')
    ?.split(/,\s*(?=\w+:\/\/)/)
    .flatMap((url) => {
      const scheme = /^\w+:\/\//.exec(url)?.[0];
      const hostsAt = Math.max(url.lastIndexOf('@') + 1, scheme?.length ?? 0);
      const prefix = (scheme ? '' : `${schemes.plain.scheme}://`) + url.slice(0, hostsAt);
      const hosts = url
        .slice(hostsAt)
        .split(/[,\s]+/)
        .filter(Boolean);
      return hosts.map((host) => prefix + host);
    })
    .slice(0, MAX_SERVERS);
  const [first = readEndpoint({ secret, resolver }, schemes), ...others] = (urls ?? []).map((url) =>
    readEndpoint({ secret: { ...secret, data: { ...secret.data, url } }, resolver }, schemes),
  );
  return [first, ...others];
}

function fromUrl(secret: Secret, text: string, schemes: Schemes): Address {
  const known = [schemes.plain, schemes.secure].find(({ scheme }) =>
    text.toLowerCase().startsWith(`${scheme}://`),
  );
  if (!known) {
    throw invalidSecret(
      secret,
      `its url must be UTF-8 text that starts with ${schemes.plain.scheme}:// or ${schemes.secure.scheme}://`,
    );
  }
  // An unencoded password can parse as another host, which would then be sent the rest of it.
  const login = text.slice(known.scheme.length + 3, Math.max(0, text.lastIndexOf('@')));
  try {
    const url = new URL(text);
    if (/[/?#@]/.test(login) || url.hostname === '') throw new URIError('Ambiguous');
    return {
      secure: known === schemes.secure,
      host: url.hostname.replace(/^\[|\]$/g, ''),
      port: Number(url.port || known.port),
      path: decodeURIComponent(url.pathname.slice(1)),
      query: Object.fromEntries(url.searchParams),
      username: decodeURIComponent(url.username) || undefined,
      password: decodeURIComponent(url.password) || undefined,
    };
  } catch {
    throw invalidSecret(
      secret,
      `its url is not of the form ${known.scheme}://user:password@host:port/path. ` +
        'Percent-encode any # @ : / ? % in the login or path, or move the login to the keys username and password',
    );
  }
}

function fromHost(secret: Secret, schemes: Schemes, secure: boolean): Address {
  const host = trimmedKey(secret, 'host')?.replace(/^\[|\]$/g, '');
  if (!host)
    throw invalidSecret(
      secret,
      "it has neither the key url nor the key host. Add one with the broker's address",
    );
  if (!/^[\w.-]+$|^[\da-f.]*:[\da-f.]*:[\da-f:.]*$/i.test(host)) {
    throw invalidSecret(
      secret,
      'its host must be a bare name or address. Use the keys port or url for the rest',
    );
  }
  const port = Number(trimmedKey(secret, 'port') ?? schemes[secure ? 'secure' : 'plain'].port);
  if (!Number.isInteger(port) || port < 1 || port > 65_535) {
    throw invalidSecret(secret, 'its port must be a number from 1 to 65535');
  }
  return { secure, host, port, path: '', query: {}, username: undefined, password: undefined };
}

function readCertificates(secret: Secret): Endpoint['tls'] {
  const [ca, cert, key] = ['ca.crt', 'tls.crt', 'tls.key'].map((name) => trimmedKey(secret, name));
  if (!ca && !cert && !key) return undefined;
  if (ca && !ca.includes('-----BEGIN CERTIFICATE-----'))
    throw invalidSecret(secret, 'its ca.crt must be in PEM form');
  if (!cert !== !key) throw invalidSecret(secret, 'it has only one of tls.crt and tls.key. Add the other');
  try {
    createSecureContext({ cert, key });
  } catch {
    throw invalidSecret(
      secret,
      'its tls.crt and tls.key must be a matching pair in PEM form, with no passphrase',
    );
  }
  return { ca, cert, key };
}

export function addressOf({ host, port }: Pick<Endpoint, 'host' | 'port'>): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}
