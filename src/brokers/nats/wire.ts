// What NATS sends and takes, as plain values.
import { MsgHdrsImpl, type Msg, type MsgImpl } from '@nats-io/transport-node';
import { asBuffer, KIB } from '../../common/bytes.ts';
import { bytesOfText, textOfBytes } from '../../common/escaped-text.ts';
import { withLessHistory, withoutLargest, type EncodedHeader } from '../kit/header-room.ts';
import { HEADER } from '../kit/history.ts';

/** `padded` is all that follows the colon, where that is not one space and the value. */
export type HeaderPairs = [name: string, value: string, padded?: string][];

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

const NO_HEADERS = Buffer.alloc(0);
const LINE_BREAK = /[\r\n]/g;
const [FIRST_LINE, LAST_LINE] = [Buffer.from('NATS/1.0\r\n'), Buffer.from('\r\n')];
/** What JetStream stores. No setting raises it. */
const MAX_HEADER_BYTES = 64 * KIB - 1;

export function plain(text: string): Payload {
  return { body: Buffer.from(text), headers: [] };
}

/** A copy gives up some of its history to fit in `room` bytes. */
export function encodeHeaders(pairs: HeaderPairs, room = Infinity): MsgHdrsImpl | undefined {
  if (pairs.length === 0) return undefined;
  const isCopy = pairs.some(([name]) => name === HEADER.attempts);
  const lines = isCopy ? copyLines(pairs, room) : pairs.map((pair) => encodeLine(...pair));
  const block = Buffer.concat([FIRST_LINE, ...lines.map(({ bytes }) => bytes), LAST_LINE]);
  // The client would reorder the headers, and can write only UTF-8.
  return Object.assign(new MsgHdrsImpl(), { encode: () => block });
}

function copyLines(pairs: HeaderPairs, room: number): EncodedHeader[] {
  const lines = pairs.map((pair) => encodeLine(...pair));
  const frame = FIRST_LINE.length + LAST_LINE.length;
  const error = pairs.findLast(([name]) => name === HEADER.error)?.[1];
  const shortened = withLessHistory(lines, Math.min(room, MAX_HEADER_BYTES) - frame, error, encodeLine);
  return withoutLargest(shortened, MAX_HEADER_BYTES - frame, encodeLine(HEADER.dropped, 'true'));
}

function encodeLine(name: string, value: string, padded = ` ${value}`): EncodedHeader {
  return { name, bytes: bytesOfText(`${name}:${padded.replace(LINE_BREAK, ' ')}\r\n`) };
}

/** The server stores any header, and the client throws on a malformed one. This mends them instead. */
export function decodeHeaders(block: Uint8Array): HeaderPairs {
  const [, ...lines] = textOfBytes(asBuffer(block)).split('\r\n');
  return lines.flatMap((line): HeaderPairs => {
    const colon = line.indexOf(':');
    if (colon < 1) return [];
    const name = line.slice(0, colon).replace(UNFIT_FOR_A_NAME, '_');
    const padded = line.slice(colon + 1).replace(LINE_BREAK, ' ');
    const value = padded.trim();
    return [padded === ` ${value}` ? [name, value] : [name, value, padded]];
  });
}

export function readAnswer(answer: Msg): Delivered | PullStatus {
  const { _rdata: bytes, _msg: frame } = answer as MsgImpl;
  const block = frame.hdr > 0 ? bytes.subarray(0, frame.hdr) : NO_HEADERS;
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
  const at = tokens.length > 9 ? 4 : 2;
  return {
    ackSubject,
    stream: tokens[at] ?? '',
    sequence: Number(tokens[at + 3]),
    deliveries: Number(tokens[at + 2]),
    storedAt: Number(tokens[at + 5]?.slice(0, -6) ?? 0),
  };
}
