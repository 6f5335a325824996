// The keys for a RabbitMQ queue that KEDA reads over HTTP. A group needs the address for AMQP too. Pure.
import { unescape } from 'node:querystring';
import type { Conversion } from '../conversion.ts';
import { valueOf, type Parameter } from '../parameters.ts';
import { urlAmong, type Consumer } from './readings.ts';

type Keys = Conversion['secret'];

/** `keys` has the `url` of a second trigger, if there is one. */
export function managementKeys(given: Parameter, keys: Keys, consumer: Consumer, notes: string[]): Keys {
  const parsed = URL.parse(valueOf(given) ?? '');
  // An unencoded password can parse as a port and a path.
  const api =
    parsed && !`${parsed.pathname}${parsed.search}${parsed.hash}`.includes('@') ? parsed : undefined;
  const url = keys.url ?? amqpUrlFor(api, consumer, notes);
  // To KEDA the last part of the path is the virtual host, and Drover takes that from `url` or `vhost`.
  const [, prefix = '', vhost] = /^(.*)\/([^/]*)$/.exec(api?.pathname ?? '') ?? [];
  // With no login of its own, the API gets that of `url`.
  const isGuest = [valueOf(given), valueOf(url)].every((text) => text?.includes('://guest:guest@'));
  if (!api || (!vhost && !isGuest)) return { url, managementUrl: given };
  if (api.username && !isGuest)
    notes.push(
      "managementUrl: it is KEDA's, less the virtual host and the login. The AMQP user needs the tag management.",
    );
  return {
    url,
    vhost: keys.vhost ?? (vhost ? { text: unescape(vhost) } : undefined),
    managementUrl: { text: api.origin + prefix },
  };
}

function amqpUrlFor(api: URL | undefined, consumer: Consumer, notes: string[]): Parameter {
  const own = urlAmong(consumer, /^amqps?:\/\//, /(?:AMQP|RABBIT_?(?:MQ)?|BROKER)_*(?:URL|URI|DSN)$/i);
  const isUsual = api?.port === '15672' && [':', 'guest:guest'].includes(`${api.username}:${api.password}`);
  const url =
    own ?? (isUsual ? { text: `amqp://${api.username && 'guest:guest@'}${api.hostname}:5672` } : undefined);
  if (url)
    notes.push(
      `url: KEDA has only the management API's address, so this is ${own ? "the workload's own" : "AMQP's usual port on that host"}.`,
    );
  return url ?? { wanted: 'amqp://USER:PASSWORD@HOST:5672/VHOST' };
}
