import type { Access, Secret } from '../../contract.ts';
import { invalidSecret, readEndpoints, trimmedKey, type Endpoint } from '../../kit/connection-secret.ts';

const SCHEMES = { plain: { scheme: 'kafka', port: 9092 }, secure: { scheme: 'kafkas', port: 9092 } };
const MECHANISMS = ['PLAIN', 'SCRAM-SHA-256', 'SCRAM-SHA-512'];

export interface HostPort {
  host: string;
  port: number;
}

export type Sasl = { mechanism: string; username: string; password: string };

/** How to reach a cluster. */
export interface ClusterConfig extends Pick<Endpoint, 'tls' | 'resolver' | 'limited'> {
  bootstrap: HostPort[];
  sasl: Sasl | undefined;
}

export function readClusterConfig({ secret, resolver }: Access): ClusterConfig {
  // Kafka's own settings write the security protocol where a URL has its scheme.
  const url = (trimmedKey(secret, 'url') ?? '')
    .replace(/(?<=^|[,\s])(?:SASL_)?PLAINTEXT:\/\//gi, 'kafka://')
    .replace(/(?<=^|[,\s])(?:SASL_)?SSL:\/\//gi, 'kafkas://');
  if (/^(?!kafkas?:)\w+:\/\//i.test(url))
    throw invalidSecret(
      secret,
      'its url must be host:port,host:port, with SSL:// or kafkas:// in front for TLS',
    );
  const endpoints = readEndpoints({ secret: { ...secret, data: { ...secret.data, url } } }, SCHEMES);
  return {
    bootstrap: endpoints.map(({ host, port }) => ({ host, port })),
    tls: endpoints[0].tls,
    sasl: readLogin(secret, endpoints[0]),
    // Whatever the bootstrap names are, a broker may advertise a short one.
    resolver,
  };
}

function readLogin(secret: Secret, { username, password, saslMechanism }: Endpoint): Sasl | undefined {
  if (!username && !password && !saslMechanism) return undefined;
  if (!username || !password) throw invalidSecret(secret, 'a SASL login needs both username and password');
  const mechanism = saslMechanism ?? 'PLAIN';
  if (!MECHANISMS.includes(mechanism))
    throw invalidSecret(secret, `its saslMechanism must be one of ${MECHANISMS.join(', ')}`);
  return { mechanism, username, password };
}
