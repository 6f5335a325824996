// What a scale-only group needs of each trigger, where that differs from a group with a worker. Pure.
import { UNKNOWN, type Conversion } from '../conversion.ts';
import type { Container } from '../objects.ts';
import { literalOf, valueOf, type Parameter, type Parameters } from '../parameters.ts';
import { readCountQuery } from '../query.ts';
import { CONVERTERS } from '../triggers.ts';

/** What is known of the container that consumes. */
export interface Consumer {
  container: Container | undefined;
  variables: [name: string, Parameter][];
}

export interface Reading extends Conversion {
  /** Its queues, lists, streams or topics. `source` has the other fields. */
  queues: string[];
  /** Why it cannot be a source. */
  fault?: string | undefined;
}

type Adapter = (conversion: Conversion, given: Parameters, consumer: Consumer) => Partial<Reading>;

const ADAPTERS: Record<string, Adapter> = { rabbitmq, kafka, nats, redis, sqs, mysql: sql, postgres: sql };
const ALIASES = new Map([['apache-kafka', 'kafka']]);

/** Undefined for a trigger that is on no source of Drover's. */
export function readTrigger(type: string, given: Parameters, consumer: Consumer): Reading | undefined {
  const conversion = CONVERTERS.get(ALIASES.get(type) ?? type)?.(given);
  if (!conversion) return undefined;
  const reading = {
    ...conversion,
    queues: [],
    notes: [],
    ...ADAPTERS[conversion.source[0]]?.(conversion, given, consumer),
  };
  if (given.text('unsafeSsl') === 'true')
    reading.notes.push(
      'unsafeSsl: Drover always checks the certificate. If its CA is private, add ca.crt under connection.',
    );
  const isNamed = ![...reading.queues, ...Object.values(reading.source[1])].includes(UNKNOWN);
  const unnamed =
    'it does not say in full what it reads. If a variable does, import from the cluster, or add the files with the workload and its ConfigMaps';
  return { ...reading, fault: reading.fault ?? (isNamed ? undefined : unnamed) };
}

/** The one variable that holds such a URL. One whose Secret was not read goes by its name. */
export function urlAmong({ variables }: Consumer, scheme: RegExp, names: RegExp): Parameter | undefined {
  const found = variables.flatMap(([name, parameter]) => {
    const value = valueOf(parameter);
    const isUrl = value === undefined ? 'kind' in parameter && names.test(name) : scheme.test(value);
    return isUrl ? [parameter] : [];
  });
  return new Set(found.map((parameter) => valueOf(parameter) ?? JSON.stringify(parameter))).size === 1
    ? found[0]
    : undefined;
}

function rabbitmq({ secret, server, threshold }: Conversion, given: Parameters): Partial<Reading> {
  const name = given.text('queueName') ?? UNKNOWN;
  const queues = given.text('useRegex') === 'true' ? namesInPattern(name) : [name];
  const host = given.get('host');
  const isUnsure = host && !server && !valueOf(host)?.startsWith('amqp') && given.text('protocol') !== 'amqp';
  // KEDA has these settings only over HTTP.
  const needsApi =
    given.text('useRegex') === 'true' ||
    given.text('excludeUnacknowledged') === 'true' ||
    /Rate|Time/.test(given.text('mode') ?? '');
  const management = server ?? (isUnsure && needsApi ? host : undefined);
  return {
    source: ['rabbitmq', {}],
    queues: queues ?? [],
    fault: [
      !queues && 'its queueName is a pattern, and a group names each queue. Write it as ^(one|two)$',
      !/^(?:amqp|http)s?:\/\//.test(literalOf(host) ?? 'amqp://') &&
        'its host is not a URL. To name a variable, KEDA 2 has hostFromEnv',
    ].find((fault) => typeof fault === 'string'),
    secret: { ...secret, url: management ? undefined : (host ?? secret.url) },
    server: management,
    threshold: threshold ?? (needsApi ? undefined : '20'),
    notes:
      isUnsure && !management
        ? [
            'host: its value could not be read. If it starts with http, rename the key url to managementUrl, and add the AMQP url.',
          ]
        : [],
  };
}

/** For `^one$` and `^(one|two)$`. A bare dot is taken for itself, as people mean it. */
function namesInPattern(pattern: string): string[] | undefined {
  const [, single, several] =
    /^\^(?:([^|]+)|\((?:\?:)?(.+)\))\$$/.exec(pattern.replace(/^\^\(([^|?]+)\)\$$/, '^$1$')) ?? [];
  const names = (single ?? several)?.replace(/\\([-.])/g, '$1').split('|');
  return names?.every((name) => /^[-\w.:]+$/.test(name)) ? names : undefined;
}

function kafka(
  { source: [, { topics, group }], secret, notes }: Conversion,
  given: Parameters,
): Partial<Reading> {
  const [tls, sasl] = [given.get('tls'), given.text('sasl')];
  const isUnsure = tls && !valueOf(tls);
  const faults = [
    given.get('partitionLimitation') && 'it has partitionLimitation, and a group counts every partition',
    !given.get('topic') && 'it names no topic. Add the topics, with commas between them',
    sasl === 'gssapi' && 'Drover has no Kerberos login',
  ];
  return {
    // KEDA's default is latest, as most consumers' is.
    source: [
      'kafka',
      { group, startFrom: given.text('offsetResetPolicy') === 'earliest' ? undefined : 'latest' },
    ],
    queues: topics as string[],
    fault: faults.find((fault) => typeof fault === 'string'),
    secret: {
      ...secret,
      url: given.get('bootstrapServers') ?? { wanted: 'HOST:PORT, with commas between several' },
      tlsVerify: isUnsure || valueOf(tls) === 'enable' ? { text: 'full' } : undefined,
    },
    threshold: undefined,
    notes: [
      ...(isUnsure ? ['tls: its value could not be read. If it is disable, remove the key tlsVerify.'] : []),
      ...(notes.some((note) => note.includes('awsRoleHosts'))
        ? [
            "Give the operator's service account an AWS role, and list the brokers in the chart's awsRoleHosts.",
          ]
        : []),
    ],
  };
}

function nats({ secret }: Conversion, given: Parameters, consumer: Consumer): Partial<Reading> {
  const own = urlAmong(consumer, /^nats:\/\//, /^NATS_(?:URL|URI|SERVERS?)$/i);
  const host = /^([-\w.]+)(?::\d+)?$/.exec(literalOf(given.get('natsServerMonitoringEndpoint')) ?? '')?.[1];
  return {
    secret: {
      ...secret,
      url: own ?? (host ? { text: `nats://${host}:4222` } : { wanted: 'nats://HOST:4222, with any login' }),
    },
    threshold: undefined,
    notes: [
      `Drover connects as a client, ${own ? "with the workload's url" : 'on port 4222'}. If that needs a login, add it under connection.`,
    ],
  };
}

function redis(
  { source: [, { list, stream, group }], threshold }: Conversion,
  _: Parameters,
  { container }: Consumer,
): Partial<Reading> {
  if (typeof list !== 'string')
    return { source: ['redis', { group }], queues: [String(stream)], threshold: undefined };
  const library = libraryOf(list, container);
  return {
    source: ['redis', { library }],
    queues: [library ? mainKeyOf(list, library) : list],
    threshold,
  };
}

function libraryOf(key: string, container: Container | undefined): string | undefined {
  const command = [container?.command, container?.args]
    .flat()
    .filter((word) => typeof word === 'string')
    .join(' ');
  if (/^\{?bull\}?:.+:(?:wait|active|paused|prioritized|delayed)$/.test(key)) return 'bullmq';
  if (key.startsWith('rq:queue:')) return 'rq';
  // Many programs of their own have a key such as queue:jobs.
  if (key === 'queue:default' || (key.startsWith('queue:') && /\bsidekiq\b/.test(command))) return 'sidekiq';
  return mainKeyOf(key, 'celery') === 'celery' || /\bcelery\b/.test(command) ? 'celery' : undefined;
}

/** KEDA needs a trigger for each key of a library's queue. Drover finds them all from the first. */
function mainKeyOf(key: string, library: string): string {
  if (library === 'bullmq') return key.replace(/\w+$/, 'wait');
  return library === 'celery' ? (key.split('\x06\x16')[0] ?? key) : key;
}

function sqs({ source: [, { queue, ...fields }], secret }: Conversion): Partial<Reading> {
  return {
    source: ['sqs', fields],
    queues: [String(queue)],
    notes: secret.accessKeyId
      ? []
      : [
          "The trigger has no keys. Give the operator's service account an AWS role, and list the queue in the chart's awsRoleQueues.",
        ],
  };
}

function sql({ source: [kind] }: Conversion, given: Parameters): Partial<Reading> {
  const query = given.text('query') ?? '';
  const isCount = /^\s*SELECT\s+COUNT\s*\(\s*(?:\*|\w+)\s*\)(?:\s+AS\s+\w+)?\s+FROM\s/i.test(query);
  if (isCount && readCountQuery(query, kind === 'mysql' ? kind : 'postgres')?.isWhole) return {};
  return {
    fault: 'Drover counts only the rows of one table in which columns equal values, and its query does more',
  };
}
