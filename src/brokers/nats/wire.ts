// What NATS sends and takes, as plain values.
import { MsgHdrsImpl, type Msg, type MsgImpl } from '@nats-io/transport-node';
import { asBuffer } from '../../common/bytes.ts';

export type HeaderPairs = [name: string, value: string][];

export interface Payload {
  body: Uint8Array;
  headers: HeaderPairs;
}

/** A message in a stream. */
export interface StoredMessage extends Payload {
  body: Buffer;
  stream: string;
  sequence: number;
  subject: string;
  storedAt: number;
}

/** A message that a consumer has delivered. */
export interface Delivered extends StoredMessage {
  /** How often it has been delivered, this time included. */
  deliveries: number;
  ackSubject: string;
}

/** The server's word that a pull has ended. */
export interface PullStatus {
  code: number;
  description: string;
}

/** All but printable ASCII, and the colon. */
export const UNFIT_FOR_A_NAME = /[^!-9;-~]/g;

export function plain(text: string): Payload {
  return { body: Buffer.from(text), headers: [] };
}

export function encodeHeaders(pairs: HeaderPairs): MsgHdrsImpl | undefined {
  if (pairs.length === 0) return undefined;
  const encoded = new MsgHdrsImpl();
  for (const [name, group] of Map.groupBy(pairs, ([name]) => name)) {
    encoded.headers.set(
      name,
      group.map(([, value]) => value),
    );
  }
  return encoded;
}

/** The server stores any header, and the client throws on a malformed one. This mends them instead. */
export function decodeHeaders(block: Uint8Array): HeaderPairs {
  const [, ...lines] = asBuffer(block).toString().split('\r\n');
  return lines.flatMap((line): HeaderPairs => {
    const colon = line.indexOf(':');
    if (colon < 1) return [];
    const name = line.slice(0, colon).replace(UNFIT_FOR_A_NAME, '_');
    const value = line.slice(colon + 1).replace(/[\r\n]/g, ' ');
    return [[name, value.trim()]];
  });
}

export function readAnswer(answer: Msg): Delivered | PullStatus {
  const { _rdata: bytes, _msg: frame } = answer as MsgImpl;
  const block = bytes.subarray(0, Math.max(0, frame.hdr));
  const { reply } = answer;
  if (!reply?.startsWith('$JS.ACK.')) {
    const [, code = 0, description = ''] = /^NATS\/1\.0 (\d+) ?(.*)/.exec(asBuffer(block).toString()) ?? [];
    return { code: Number(code), description };
  }
  const { ackSubject, stream, sequence, deliveries, storedAt } = readAckSubject(reply);
  const headers = block.length > 0 ? decodeHeaders(block) : [];
  return {
    ackSubject,
    stream,
    sequence,
    deliveries,
    storedAt,
    subject: answer.subject,
    body: asBuffer(answer.data),
    headers,
  };
}

export function readAckSubject(ackSubject: string): Omit<Delivered, keyof Payload | 'subject'> {
  const tokens = ackSubject.split('.');
  // The longer form has a domain and an account before the stream.
  const [stream = '', , deliveries, sequence, , nanoseconds = ''] = tokens.slice(tokens.length > 9 ? 4 : 2);
  return {
    ackSubject,
    stream,
    sequence: Number(sequence),
    deliveries: Number(deliveries),
    storedAt: Number(nanoseconds.slice(0, -6)),
  };
}
