// How a message becomes a program's environment.
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { KIB } from '../../../common/bytes.ts';
import { asciiJson } from '../../../common/json.ts';
import { headersWithin, rfc3339, shortId } from '../fields.ts';
import { queueOf, taskOf, traceOf, type Attempt, type RunnerHost } from '../runner.ts';

/** Linux's limit on one variable, with its name, the equals sign and the closing NUL. */
const MAX_VARIABLE_BYTES = 128 * KIB;

type Variables = Record<string, string | undefined>;

/** Calls back with the environment. A value that is too large for it is in a file, until the callback is done. */
export async function withEnvironment<T>(
  attempt: Attempt,
  host: RunnerHost,
  use: (env: Variables) => Promise<T>,
): Promise<T> {
  const { id, headers } = attempt.message;
  const env = { ...process.env };
  let folder: string | undefined;
  try {
    for (const [name, value] of Object.entries(variables(attempt, host))) {
      const room = MAX_VARIABLE_BYTES - name.length - 2;
      const text = value?.replaceAll('\0', '\uFFFD');
      env[name] = text;
      if (Buffer.byteLength(text ?? '') <= room) continue;
      folder ??= await mkdtemp(join(tmpdir(), 'drover-'));
      await writeFile((env[`${name}_FILE`] = join(folder, name)), value ?? '');
      if (name === 'DROVER_HEADERS') env[name] = headersWithin(headers, room);
      else env[name] = name === 'DROVER_MESSAGE_ID' ? shortId(id) : undefined;
    }
    return await use(env);
  } finally {
    // What the program has done to the folder changes nothing about its message.
    if (folder) await rm(folder, { recursive: true, force: true }).catch(() => {});
  }
}

function variables(attempt: Attempt, host: RunnerHost): Variables {
  const { batch, config } = attempt;
  const { traceparent, tracestate } = traceOf(attempt);
  return {
    // A batch's messages are on standard input.
    ...(!batch && variablesOfMessage(attempt)),
    // Also if they are undefined, since the worker's own trace is not the message's.
    TRACEPARENT: traceparent,
    TRACESTATE: tracestate,
    DROVER_BATCH_SIZE: batch && String(batch.length),
    DROVER_CONFIG: asciiJson(config),
    DROVER_WORKER_ID: host.workerId,
    DROVER_GROUP: host.group,
  };
}

function variablesOfMessage({ message, number }: Attempt): Variables {
  return {
    DROVER_MESSAGE_ID: message.id,
    DROVER_ATTEMPT: String(number),
    DROVER_KEY: message.key,
    DROVER_QUEUE: queueOf(message),
    DROVER_TIMESTAMP: rfc3339(message.timestamp) ?? String(message.timestamp),
    DROVER_CONTENT_TYPE: message.contentType,
    DROVER_CORRELATION_ID: message.correlationId,
    DROVER_REPLY_TO: message.replyTo,
    DROVER_TOMBSTONE: message.body ? undefined : 'true',
    DROVER_TASK: taskOf(message),
    DROVER_HEADERS: asciiJson(message.headers),
    DROVER_PROPERTIES: asciiJson(message.properties ?? {}),
  };
}
