// How a batch becomes a request, in CloudEvents' batched mode. Pure.
import { traceIn } from '../../brokers/trace.ts';
import { asciiJson } from '../../common/json.ts';
import { rfc3339 } from './fields.ts';
import { EVENT_TYPE, percentEncode, plainTypeOf, type Request } from './http-protocol.ts';
import { queueOf, taskOf, type Attempt, type Entry, type RunnerHost } from './runner.ts';

export function batchRequest(
  batch: Entry[],
  { config, batchTrace }: Pick<Attempt, 'config' | 'batchTrace'>,
  { host }: URL,
  { group, workerId }: Pick<RunnerHost, 'group' | 'workerId'>,
): Request {
  const source = `/drover/${group}`;
  const body = Buffer.from(JSON.stringify(batch.map((entry, index) => eventOf(entry, index, source))));
  const headers = Object.entries({
    host,
    'content-type': 'application/cloudevents-batch+json; charset=utf-8',
    'content-length': String(body.length),
    'drover-worker-id': percentEncode(workerId),
    'drover-config': asciiJson(config),
    ...(batchTrace?.traceparent && { traceparent: batchTrace.traceparent }),
  }).flat();
  return { headers, body };
}

/** CloudEvents allows neither a dash in an attribute's name, nor an object as its value. */
function eventOf({ message, number }: Entry, index: number, source: string): object {
  const time = rfc3339(message.timestamp);
  const plainType = plainTypeOf(message);
  return {
    specversion: '1.0',
    type: EVENT_TYPE,
    source,
    id: textOf(message.id),
    time,
    subject: textOf(message.key),
    datacontenttype: plainType,
    droverindex: index,
    droverattempt: number,
    drovertimestamp: time ? undefined : String(message.timestamp),
    drovercontenttype: plainType ? undefined : textOf(message.contentType),
    drovertask: textOf(taskOf(message)),
    droverqueue: textOf(queueOf(message)),
    drovercorrelationid: textOf(message.correlationId),
    droverreplyto: textOf(message.replyTo),
    droverheaders: asciiJson(message.headers),
    droverproperties: asciiJson(message.properties ?? {}),
    ...traceIn(message.headers),
    // Also for JSON: as `data`, it would be parsed with the list, and one malformed body would spoil all.
    data_base64: message.body?.toString('base64'),
  };
}

/** An attribute is never empty, and strict parsers refuse half a surrogate pair. */
function textOf(value: string | undefined): string | undefined {
  return value?.toWellFormed() || undefined;
}
