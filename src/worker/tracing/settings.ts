// OpenTelemetry's standard variables. The SDK reads few of them itself, and says nothing of a bad value.
import { accessSync, constants } from 'node:fs';
import { oneLine } from '../../common/text.ts';

const PROTOCOLS = ['http/protobuf', 'http/json', 'grpc'] as const;
const SAMPLERS = [
  'parentbased_always_on',
  'parentbased_always_off',
  'parentbased_traceidratio',
  'always_on',
  'always_off',
  'traceidratio',
] as const;
const GRPC_PORT = '4317';
/** The longest that a timer can be. */
const MAX_NUMBER = 2 ** 31 - 1;

export interface TracingSettings {
  url: URL;
  isJson: boolean;
  timeoutMillis: number;
  isCompressed: boolean;
  /** Of the traces that the worker decides on, from 0 to 1. */
  ratio: number;
  /** A message with a `traceparent` is sampled if that says so. */
  isParentBased: boolean;
  queue: Record<
    'maxQueueSize' | 'maxExportBatchSize' | 'scheduledDelayMillis' | 'exportTimeoutMillis',
    number
  >;
  maxLinks: number;
}

type Warn = (text: string) => void;

/** Undefined if tracing is off. A bad value gets a warning, and its default. */
export function tracingSettings(env: NodeJS.ProcessEnv, warn: Warn): TracingSettings | undefined {
  const variables = new Variables(env, warn);
  const endpoint = variables.ofExporter('ENDPOINT');
  if (!variables.text(endpoint) || variables.oneOf('OTEL_SDK_DISABLED', ['false', 'true']) === 'true')
    return undefined;
  // The standard switches reach the handler's own SDK too.
  if (variables.oneOf('DROVER_TRACING', ['on', 'off']) === 'off') return undefined;
  const exporters = (variables.text('OTEL_TRACES_EXPORTER') ?? 'otlp').toLowerCase().split(/\s*,\s*/);
  if (exporters.includes('none')) return undefined;

  const url = urlOf(endpoint, variables.text(endpoint) ?? '');
  const chosen = variables.ofExporter('PROTOCOL');
  // Some languages' SDKs speak gRPC by default, so an address that is meant for one of those names no protocol.
  const protocol =
    !variables.text(chosen) && url?.port === GRPC_PORT ? 'grpc' : variables.oneOf(chosen, PROTOCOLS);
  const obstacle = obstacleTo(exporters, protocol, variables);
  if (obstacle || !url) {
    // Not the value, which may hold a login.
    const cure = `Set ${endpoint} to an http or https address, such as http://collector:4318`;
    warn(`The worker exports no spans. ${obstacle ?? cure}`);
    return undefined;
  }
  const sampler = variables.oneOf('OTEL_TRACES_SAMPLER', SAMPLERS);
  const fixedRatio = sampler.endsWith('always_off') ? 0 : 1;
  return {
    url,
    isJson: protocol === 'http/json',
    timeoutMillis: variables.count(variables.ofExporter('TIMEOUT'), 10_000),
    isCompressed: variables.oneOf(variables.ofExporter('COMPRESSION'), ['none', 'gzip']) === 'gzip',
    ratio: sampler.endsWith('ratio') ? variables.ratio('OTEL_TRACES_SAMPLER_ARG') : fixedRatio,
    isParentBased: sampler.startsWith('parentbased'),
    queue: {
      maxQueueSize: variables.count('OTEL_BSP_MAX_QUEUE_SIZE', 2048),
      maxExportBatchSize: variables.count('OTEL_BSP_MAX_EXPORT_BATCH_SIZE', 512),
      scheduledDelayMillis: variables.count('OTEL_BSP_SCHEDULE_DELAY', 5000, 0),
      exportTimeoutMillis: variables.count('OTEL_BSP_EXPORT_TIMEOUT', 30_000),
    },
    maxLinks: variables.count('OTEL_SPAN_LINK_COUNT_LIMIT', 128, 0),
  };
}

/** Gives the worker's SDK, and any that the handler starts, the group's name, unless the user has chosen one. */
export function nameService(env: NodeJS.ProcessEnv, name: string): void {
  if (
    !env.OTEL_SERVICE_NAME?.trim() &&
    !/(?:^|,)\s*service\.name\s*=/.test(env.OTEL_RESOURCE_ATTRIBUTES ?? '')
  )
    env.OTEL_SERVICE_NAME = name;
}

function urlOf(name: string, text: string): URL | undefined {
  const url = URL.parse(text);
  if (!url || !/^https?:$/.test(url.protocol)) return undefined;
  if (!name.includes('TRACES')) url.pathname = `${url.pathname.replace(/\/$/, '')}/v1/traces`;
  return url;
}

/** What to change before any span can be exported. */
function obstacleTo(exporters: string[], protocol: string, variables: Variables): string | undefined {
  if (!exporters.includes('otlp'))
    return 'It has only the otlp exporter, so add that to OTEL_TRACES_EXPORTER';
  if (protocol === 'grpc')
    return `It does not speak gRPC. Set ${variables.ofExporter('PROTOCOL')} to http/protobuf, and use the collector's HTTP port, which is usually 4318`;
  // The exporter reads these itself, and would go on without one.
  const unreadable = ['CERTIFICATE', 'CLIENT_CERTIFICATE', 'CLIENT_KEY']
    .map((option) => variables.ofExporter(option))
    .find((name) => !isReadable(variables.text(name)));
  return unreadable && `Set ${unreadable} to the path of a file that the worker can read`;
}

function isReadable(path: string | undefined): boolean {
  try {
    if (path) accessSync(path, constants.R_OK);
    return true;
  } catch {
    return false;
  }
}

class Variables {
  private readonly env: NodeJS.ProcessEnv;
  private readonly warn: Warn;

  constructor(env: NodeJS.ProcessEnv, warn: Warn) {
    this.env = env;
    this.warn = warn;
  }

  /** An empty variable counts as unset. */
  text(name: string): string | undefined {
    return this.env[name]?.trim() || undefined;
  }

  /** The name of the variable that sets this option: the one for traces, or else the one for all signals. */
  ofExporter(option: string): string {
    const specific = `OTEL_EXPORTER_OTLP_TRACES_${option}`;
    return this.text(specific) ? specific : `OTEL_EXPORTER_OTLP_${option}`;
  }

  /** The first choice is the default. */
  oneOf<Choice extends string>(name: string, choices: readonly [Choice, ...Choice[]]): Choice {
    const find = (text: string): Choice | undefined =>
      choices.find((choice) => choice === text.toLowerCase());
    return this.read(name, choices[0], `one of ${choices.join(', ')}`, find);
  }

  count(name: string, fallback: number, least = 1): number {
    return this.read(name, fallback, `a whole number from ${least} to ${MAX_NUMBER}`, (text) =>
      /^\d+$/.test(text) ? within(Number(text), least, MAX_NUMBER) : undefined,
    );
  }

  ratio(name: string): number {
    return this.read(name, 1, 'a number from 0 to 1', (text) => within(Number(text), 0, 1));
  }

  private read<Value extends string | number>(
    name: string,
    fallback: Value,
    wanted: string,
    parse: (text: string) => Value | undefined,
  ): Value {
    const text = this.text(name);
    const value = text === undefined ? fallback : parse(text);
    if (value === undefined)
      this.warn(`${name} is "${oneLine(text ?? '', 50)}", so ${fallback} is used. Set it to ${wanted}`);
    return value ?? fallback;
  }
}

function within(value: number, least: number, most: number): number | undefined {
  return value >= least && value <= most ? value : undefined;
}
