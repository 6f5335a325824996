import type { Access } from '../contract.ts';
import { invalidSecret, readEndpoint, trimmedKey, type Endpoint } from '../kit/connection-secret.ts';

/** All that is needed to connect to one virtual host. */
export interface Server extends Omit<Endpoint, 'path' | 'query'> {
  vhost: string;
  heartbeatSeconds: number;
}

const SCHEMES = { plain: { scheme: 'amqp', port: 5672 }, secure: { scheme: 'amqps', port: 5671 } };
const MECHANISMS = ['PLAIN', 'AMQPLAIN', 'EXTERNAL'];

export function readServer({ secret, resolver }: Access): Server {
  const { path, query, ...endpoint } = readEndpoint({ secret, resolver }, SCHEMES);
  if (!MECHANISMS.includes(endpoint.saslMechanism ?? 'PLAIN')) {
    throw invalidSecret(secret, `its saslMechanism must be one of ${MECHANISMS.join(', ')}`);
  }
  const heartbeatSeconds = Number(query.heartbeat ?? 10);
  if (!Number.isInteger(heartbeatSeconds) || heartbeatSeconds < 1 || heartbeatSeconds > 3600) {
    throw invalidSecret(
      secret,
      'the heartbeat in its url must be from 1 to 3600 seconds, or a dead broker goes unnoticed',
    );
  }
  return {
    ...endpoint,
    vhost: trimmedKey(secret, 'vhost') ?? (path || '/'),
    heartbeatSeconds,
  };
}
