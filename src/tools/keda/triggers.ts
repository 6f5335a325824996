// What each of KEDA's scalers becomes. Pure.
import { literalOf, type Parameter, type Parameters } from './parameters.ts';
import { readCountQuery } from './query.ts';

/** Stands in the manifest for what only the user knows. */
export const UNKNOWN = 'CHANGE_ME';

export interface Conversion {
  /** The source's name, and its fields but for `secretName`. */
  source: [string, Record<string, unknown>];
  secret: Record<string, Parameter | undefined>;
  /** The depth for each replica. */
  threshold: string | undefined;
  /** It would do harm, or nothing, to run the group before the notes are followed. */
  isPaused?: boolean;
  notes: string[];
}

export const CONVERTERS = new Map<string, (parameters: Parameters) => Conversion>([
  ['rabbitmq', rabbitmq],
  ['kafka', kafka],
  ['nats-jetstream', nats],
  ['mysql', mysql],
]);

function rabbitmq(given: Parameters): Conversion {
  const host = given.get('host');
  const protocol = given.text('protocol');
  const isManagement = protocol === 'http' || literalOf(host)?.startsWith('http');
  // The address says whether it takes TLS.
  given.get('tls');
  const isPattern = given.text('useRegex') === 'true';
  const queue = given.text('queueName');
  const countsMessages = (given.text('mode') ?? 'QueueLength') === 'QueueLength';
  const threshold = given.text('value') ?? given.text('queueLength');
  return {
    source: ['rabbitmq', { queue: (!isPattern && queue) || UNKNOWN }],
    secret: {
      url: (!isManagement && host) || { wanted: 'amqp://USER:PASSWORD@HOST:5672' },
      vhost: given.get('vhostName'),
      ...login(given),
      ...certificates(given),
    },
    threshold: countsMessages ? threshold : undefined,
    notes: [
      ...(isPattern ? ['useRegex: a group has one queue. Make a group for each.'] : []),
      ...(countsMessages ? [] : ['mode: Drover measures the rates itself, and takes no target for them.']),
      ...(isManagement ? ["host: it is the management API's, and Drover speaks AMQP."] : []),
      ...(host && !literalOf(host) && !isManagement && protocol !== 'amqp'
        ? ['host: check that it starts with amqp:// or amqps://, and not with http.']
        : []),
    ],
  };
}

const MECHANISMS = new Map([
  ['plaintext', 'PLAIN'],
  ['scram_sha256', 'SCRAM-SHA-256'],
  ['scram_sha512', 'SCRAM-SHA-512'],
]);

function kafka(given: Parameters): Conversion {
  const [servers, tls, sasl] = [given.get('bootstrapServers'), given.get('tls'), given.get('sasl')];
  const addresses = literalOf(servers);
  const isSecure = tls !== undefined && literalOf(tls) !== 'disable';
  const hasLogin = sasl !== undefined && literalOf(sasl) !== 'none';
  const mechanism = MECHANISMS.get(literalOf(sasl) ?? '');
  const secureUrl = addresses && literalOf(tls) ? { text: `SSL://${addresses}` } : undefined;
  const url = isSecure ? secureUrl : servers;
  const fields = {
    topics: given
      .text('topic')
      ?.split(',')
      .map((topic) => topic.trim()) ?? [UNKNOWN],
    group: given.text('consumerGroup') ?? UNKNOWN,
    startFrom: given.text('offsetResetPolicy') === 'latest' ? 'latest' : 'earliest',
    // What a consumer of its own has had.
    ordering: 'partition',
  };
  return {
    source: ['kafka', fields],
    secret: {
      url: url ?? { wanted: `${addresses ?? 'HOST:PORT'}, after SSL:// if it takes TLS` },
      ...(hasLogin && {
        saslMechanism: mechanism ? { text: mechanism } : { wanted: [...MECHANISMS.values()].join(' or ') },
        username: given.get('username') ?? { wanted: 'the name to log in with' },
        password: given.get('password') ?? { wanted: 'the password' },
      }),
      ...certificates(given),
    },
    threshold: given.text('lagThreshold'),
    notes: [
      'consumerGroup: its offsets are kept, but the old consumer must have stopped before Drover can join it.',
      ...(given.get('offsetResetPolicy')
        ? []
        : [
            'startFrom: it is earliest, which skips nothing. It matters only while the consumer group has no offsets.',
          ]),
      ...(hasLogin && literalOf(sasl) && !mechanism
        ? ['sasl: Drover logs in by PLAIN, SCRAM or a certificate only.']
        : []),
    ],
  };
}

function nats(given: Parameters): Conversion {
  const host = given.text('natsServerMonitoringEndpoint')?.replace(/:\d+$/, '') ?? 'HOST';
  given.get('account');
  return {
    source: [
      'nats',
      { stream: given.text('stream') ?? UNKNOWN, consumer: given.text('consumer') ?? UNKNOWN },
    ],
    secret: { url: { wanted: `nats://${host}:4222, with any login` } },
    threshold: given.text('lagThreshold'),
    notes: [
      "natsServerMonitoringEndpoint, account: Drover connects as a client, so it needs the container's address and login.",
      'consumer: it has to be a pull consumer.',
    ],
  };
}

function mysql(given: Parameters): Conversion {
  const hasDsn = given.get('connectionString') !== undefined || !given.get('host');
  const query = readCountQuery(given.text('query') ?? '');
  const parts = (): Conversion['secret'] => ({
    host: given.get('host'),
    port: given.get('port'),
    database: given.get('dbName'),
    ...login(given),
  });
  return {
    source: ['mysql', { table: query?.table ?? UNKNOWN, filter: query?.filter }],
    secret: hasDsn ? { url: { wanted: 'mysql://USER:PASSWORD@HOST:3306/DATABASE' } } : parts(),
    threshold: given.text('queryValue'),
    isPaused: true,
    notes: [
      query?.isWhole
        ? 'query: its conditions became filter. Drover keeps the state of a row in columns of its own, and changes no other.'
        : 'query: Drover filters only on columns that equal a value. Set filter yourself.',
      "The table needs Drover's columns, and the group's status gives the ALTER TABLE. Every row then counts as waiting, " +
        "so set drover_state = 'done' on those that are finished. Name its id and body under columns.",
    ],
  };
}

function login(given: Parameters): Conversion['secret'] {
  return { username: given.get('username'), password: given.get('password') };
}

function certificates(given: Parameters): Conversion['secret'] {
  return { 'ca.crt': given.get('ca'), 'tls.crt': given.get('cert'), 'tls.key': given.get('key') };
}
