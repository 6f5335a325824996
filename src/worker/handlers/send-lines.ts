// How a handler outside the worker asks for a send or a reply: one JSON object on a line.
import type { Destination, SendOptions } from '../../api/handler-types.ts';
import { isRecord } from '../../common/objects.ts';
import type { Fields } from './json-lines.ts';
import { OPTION_TYPES, Outbox, parentOf } from './outbox.ts';
import {
  doneBut,
  failureOf,
  logFieldsOf,
  type Attempt,
  type Failure,
  type Outcome,
  type RunnerHost,
} from './runner.ts';
import type { Stop } from './stop.ts';

const BASE64 = /^[A-Za-z0-9+/]*={0,2}$/;

export function outboxFor(attempt: Attempt, host: RunnerHost): Outbox {
  return new Outbox(
    host.send,
    attempt.batch ? attempt : attempt.message,
    (fields, text) => host.log.warn({ ...logFieldsOf(attempt), ...fields }, text),
    (given) => parentOf(attempt, host.group, given),
  );
}

/** Checks the line, and gives the function that sends it. Many languages write null for what is not set. */
export function sendOf(line: Fields): (outbox: Outbox) => Promise<void> {
  const { type, to, body, bodyBase64, tag: _tag, request: _request, ...rest } = line;
  const options = Object.fromEntries(Object.entries(rest).filter(([, value]) => value !== null));
  if (type !== 'send' && type !== 'reply') throw new TypeError('"type" must be "send", "reply" or "failed"');
  for (const [name, types] of Object.entries(OPTION_TYPES))
    if (name in options && !types.includes(Array.isArray(options[name]) ? 'array' : typeof options[name]))
      throw new TypeError(`${type}: "${name}" must be of type ${types.join(' or ')}`);
  if (isRecord(options.headers)) options.headers = mapValues(options.headers, withBytes);
  const content = bodyBase64 === undefined || bodyBase64 === null ? body : decode(bodyBase64);
  if (type === 'reply') return (outbox) => outbox.reply(content, options as SendOptions);
  if (typeof to !== 'string' && !isRecord(to)) throw new TypeError('send: "to" must name the destination');
  return (outbox) => outbox.send(to as Destination, content, options as SendOptions);
}

function decode(text: unknown): Buffer {
  if (typeof text !== 'string' || !BASE64.test(text)) throw new TypeError('bytes must be written in base64');
  return Buffer.from(text, 'base64');
}

/** A header's bytes are written as they arrive, so a handler can pass its headers on. */
function withBytes(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(withBytes);
  if (!isRecord(value)) return value;
  const isBytes = Object.keys(value).length === 1 && typeof value.base64 === 'string';
  return isBytes ? decode(value.base64) : mapValues(value, withBytes);
}

function mapValues(fields: Fields, change: (value: unknown) => unknown): Fields {
  return Object.fromEntries(Object.entries(fields).map(([name, value]) => [name, change(value)]));
}

/** The outcome of an attempt whose handler is done, but for the `failures` of a batch. */
export function confirm(
  outbox: Outbox,
  stop: Stop,
  failures?: ReadonlyMap<number, Failure>,
): Promise<Outcome> {
  return new Promise((resolve) => {
    stop.listen((reason) => resolve(failureOf(reason)));
    outbox.confirmed().then(
      () => resolve(doneBut(failures)),
      (error: unknown) => resolve(failureOf(error)),
    );
  });
}
