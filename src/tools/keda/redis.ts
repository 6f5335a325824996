// KEDA's scalers for Redis lists and streams, each on one server, a cluster or Sentinels. Pure.
import { literalOf, valueOf, type Parameters } from './parameters.ts';
import { UNKNOWN, type Conversion } from './conversion.ts';

type Converter = (given: Parameters) => Conversion;

/** The keys that these libraries use, unless they are told otherwise. */
const LIBRARIES: [name: string, keys: RegExp][] = [
  ['BullMQ', /^\{?bull\}?:/],
  ['RQ', /^rq:/],
  ['Sidekiq or Resque', /^(?:resque:)?queue:/],
  ['Celery', /^celery$/],
];

export const REDIS_CONVERTERS = ['redis', 'redis-cluster', 'redis-sentinel'].flatMap(
  (type): [string, Converter][] => [
    [type, connected(list, type === 'redis-sentinel')],
    [`${type}-streams`, connected(stream, type === 'redis-sentinel')],
  ],
);

function list(given: Parameters): Omit<Conversion, 'secret'> {
  const name = given.text('listName') ?? UNKNOWN;
  const library = LIBRARIES.find(([, keys]) => keys.test(name))?.[0];
  return {
    source: ['redis', { list: name }],
    threshold: given.text('listLength'),
    isPaused: library !== undefined,
    notes: [
      library
        ? `listName: it looks like a queue of ${library}, whose format Drover does not read. It would take the jobs away from that library.`
        : 'listName: if producers use RPUSH, set pushedWith: RPUSH, or the newest message runs first.',
    ],
  };
}

function stream(given: Parameters): Omit<Conversion, 'secret'> {
  const thresholds = ['lagCount', 'pendingEntriesCount', 'streamLength'].map((name) => given.text(name));
  return {
    source: [
      'redis',
      { stream: given.text('stream') ?? UNKNOWN, group: given.text('consumerGroup') ?? UNKNOWN },
    ],
    threshold: thresholds.find(Boolean),
    notes: [
      "stream: the handler gets an entry's field named body, and the others as headers. Set field to name another.",
      'consumerGroup: Drover takes over what the old consumer has held for 30 seconds, so stop that first.',
    ],
  };
}

function connected(convert: typeof list, hasSentinels: boolean): Converter {
  return (given) => {
    const { notes, ...conversion } = convert(given);
    const isUnchecked = given.text('unsafeSsl') === 'true';
    return {
      ...conversion,
      secret: {
        ...address(given),
        username: given.get('username'),
        password: given.get('password'),
        database: given.get('databaseIndex'),
        ...(hasSentinels && {
          sentinelMaster: given.get('sentinelMaster') ?? { wanted: "the Sentinels' name for the primary" },
          sentinelUsername: given.get('sentinelUsername'),
          sentinelPassword: given.get('sentinelPassword'),
        }),
        ...tls(given),
      },
      notes: [
        ...notes,
        ...(isUnchecked ? ["unsafeSsl: Drover always checks the CA. Put the server's in ca.crt."] : []),
      ],
    };
  };
}

function address(given: Parameters): Conversion['secret'] {
  const [url, host, port] = [
    given.get('address') ?? given.get('addresses'),
    given.get('host') ?? given.get('hosts'),
    given.get('port') ?? given.get('ports'),
  ];
  if (url) return { url };
  const [hosts, ports] = [host, port].map((some) => literalOf(some)?.split(/\s*,\s*/));
  if (hosts && ports)
    return { url: { text: hosts.map((name, index) => `${name}:${ports[index] ?? ports[0]}`).join(',') } };
  if (!host || new Set(ports).size > 1) return { url: { wanted: 'HOST:PORT, with commas between several' } };
  return { host, port: ports?.[0] ? { text: ports[0] } : port };
}

/** Any key for TLS turns it on. */
function tls(given: Parameters): Conversion['secret'] {
  const [flag, parameter] = [given.text('enableTLS'), given.get('tls')];
  const isOn = /^(?:true|t|1)$/i.test(flag ?? '') || valueOf(parameter) === 'enable';
  const isUnknown = !isOn && parameter !== undefined && valueOf(parameter) === undefined;
  if (!isOn && !isUnknown) return {};
  const ca = given.get('ca');
  return {
    tlsVerify:
      isUnknown && !ca ? { wanted: 'full, or leave this key out if Redis has no TLS' } : { text: 'full' },
    'ca.crt': ca,
    'tls.crt': given.get('cert'),
    'tls.key': given.get('key'),
  };
}
