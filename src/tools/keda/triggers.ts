// What each of KEDA's scalers becomes. Pure.
import { UNKNOWN, type Conversion } from './conversion.ts';
import { literalOf, valueOf, type Parameters } from './parameters.ts';
import { postgres } from './postgres.ts';
import { notesOn, readCountQuery } from './query.ts';
import { REDIS_CONVERTERS } from './redis.ts';
import { sqs } from './sqs.ts';

export const CONVERTERS = new Map<string, (parameters: Parameters) => Conversion>([
  ['rabbitmq', rabbitmq],
  ['kafka', kafka],
  ['nats-jetstream', nats],
  ['mysql', mysql],
  ...REDIS_CONVERTERS,
  ['aws-sqs-queue', sqs],
  ['postgresql', postgres],
]);

function rabbitmq(given: Parameters): Conversion {
  const host = given.get('host');
  const protocol = given.text('protocol');
  const isManagement = protocol === 'http' || valueOf(host)?.startsWith('http');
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
    server: isManagement ? host : undefined,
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
  const isSecure = tls !== undefined && valueOf(tls) !== 'disable';
  const hasLogin = sasl !== undefined && valueOf(sasl) !== 'none';
  const isKnown = MECHANISMS.has(literalOf(sasl) ?? '') || literalOf(sasl) === 'oauthbearer';
  // KEDA's own examples keep `sasl` in a Secret, where it cannot be read.
  const usesTokens = valueOf(sasl)
    ? valueOf(sasl) === 'oauthbearer'
    : hasLogin && Boolean(given.get('oauthTokenEndpointUri') ?? given.get('awsRegion'));
  const loginKeys = hasLogin ? (usesTokens ? tokenLogin : passwordLogin)(given) : {};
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
      ...loginKeys,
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
      ...(hasLogin && literalOf(sasl) && !isKnown
        ? ['sasl: Drover logs in by PLAIN, SCRAM, OAUTHBEARER or a certificate only.']
        : []),
      ...(literalOf(loginKeys.saslMechanism) === 'AWS_MSK_IAM' && !loginKeys.accessKeyId
        ? [
            "saslTokenProvider: give the workers' and the operator's service accounts a role, and list the brokers in the chart's awsRoleHosts.",
          ]
        : []),
    ],
  };
}

function passwordLogin(given: Parameters): Conversion['secret'] {
  const mechanism = MECHANISMS.get(given.text('sasl') ?? '');
  return {
    saslMechanism: mechanism ? { text: mechanism } : { wanted: [...MECHANISMS.values()].join(' or ') },
    username: given.get('username') ?? { wanted: 'the name to log in with' },
    password: given.get('password') ?? { wanted: 'the password' },
  };
}

function tokenLogin(given: Parameters): Conversion['secret'] {
  if (given.text('saslTokenProvider') === 'aws_msk_iam' || given.get('awsRegion')) {
    return {
      saslMechanism: { text: 'AWS_MSK_IAM' },
      region: given.get('awsRegion'),
      accessKeyId: given.get('awsAccessKeyID'),
      secretAccessKey: given.get('awsSecretAccessKey'),
    };
  }
  return {
    saslMechanism: { text: 'OAUTHBEARER' },
    oauthTokenUrl: given.get('oauthTokenEndpointUri') ?? { wanted: "the token endpoint's URL" },
    oauthClientId: given.get('username') ?? { wanted: "the client's id" },
    oauthClientSecret: given.get('password') ?? { wanted: "the client's secret" },
    oauthScope: given.get('scopes'),
    oauthExtensions: given.get('oauthExtensions'),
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
    server: given.get('connectionString'),
    threshold: given.text('queryValue'),
    isPaused: true,
    notes: notesOn(query),
  };
}

function login(given: Parameters): Conversion['secret'] {
  return { username: given.get('username'), password: given.get('password') };
}

function certificates(given: Parameters): Conversion['secret'] {
  return { 'ca.crt': given.get('ca'), 'tls.crt': given.get('cert'), 'tls.key': given.get('key') };
}
