// How a message is stored in SQS, which takes only text and ten attributes. docs/internals/sqs.md has the format.
import { isUtf8 } from 'node:buffer';
import type { Message, MessageAttributeValue, SendMessageBatchRequestEntry } from '@aws-sdk/client-sqs';
import { asBuffer, MIB } from '../../common/bytes.ts';
import { asciiJson, tryJson } from '../../common/json.ts';
import { sum } from '../../common/numbers.ts';
import { isRecord } from '../../common/objects.ts';

export const MAX_BYTES = MIB;
export const MAX_ATTRIBUTES = 10;

/** The one attribute that is Drover's: a JSON object. */
const OWN_ATTRIBUTE = 'drover';
/** In it: how the body is written, if not as itself, and the attributes that had no place of their own. */
const BODY = 'drover-body';
const PACKED = 'attributes';

const NOT_TEXT = /[^\t\n\r -\ud7ff\ue000-\ufffd\u{10000}-\u{10ffff}]/u;
const ATTRIBUTE_NAME = /^(?!aws\.|amazon\.|__proto__$)[\w-]+(?:\.[\w-]+)*$/i;

export type Attribute = [name: string, value: MessageAttributeValue];

export interface Content {
  body: Buffer;
  attributes: Attribute[];
  /** What Drover knows of the message, by the names that are headers on other brokers. */
  own: Record<string, string>;
  /** X-Ray's, which SQS keeps apart from the attributes. */
  traceHeader?: string | undefined;
}

export type Encoded = Pick<
  SendMessageBatchRequestEntry,
  'MessageBody' | 'MessageAttributes' | 'MessageSystemAttributes'
>;

/** A message that SQS can hold as it is gets no attribute of Drover's, so any consumer can read it. */
export function encode({ body, attributes, own, traceHeader }: Content): Encoded {
  const text = isUtf8(body) ? body.toString() : '';
  const form = isText(text) ? undefined : body.length === 0 ? 'empty' : 'base64';
  const fit = attributes.filter(isStorable);
  const isPlain =
    !form &&
    Object.keys(own).length === 0 &&
    fit.length === attributes.length &&
    fit.length <= MAX_ATTRIBUTES;
  const kept = isPlain ? fit : largest(fit, MAX_ATTRIBUTES - 1);
  const packed = attributes.filter((attribute) => !kept.includes(attribute)).map(pack);
  const json = { ...own, [BODY]: form, [PACKED]: packed.length > 0 ? packed : undefined };
  const all = isPlain ? kept : [...kept, attributeOf(OWN_ATTRIBUTE, asciiJson(json))];
  return {
    MessageBody: form ? body.toString('base64') || '-' : text,
    MessageAttributes: all.length > 0 ? Object.fromEntries(all) : undefined,
    MessageSystemAttributes: traceHeader
      ? { AWSTraceHeader: { DataType: 'String', StringValue: traceHeader } }
      : undefined,
  };
}

export function decode({ Body = '', MessageAttributes = {}, Attributes }: Message): Content {
  const attributes = Object.entries(MessageAttributes).map(
    ([name, { DataType, StringValue, BinaryValue }]): Attribute => [
      name,
      { DataType, StringValue, BinaryValue },
    ],
  );
  const traceHeader = Attributes?.AWSTraceHeader;
  const stored = MessageAttributes[OWN_ATTRIBUTE]?.StringValue;
  const json = stored && tryJson(stored);
  if (!isRecord(json)) return { body: Buffer.from(Body), attributes, own: {}, traceHeader };
  const { [BODY]: form, [PACKED]: packed, ...rest } = json;
  const own = Object.entries(rest).filter((entry): entry is [string, string] => typeof entry[1] === 'string');
  return {
    body: form === 'empty' ? Buffer.alloc(0) : Buffer.from(Body, form === 'base64' ? 'base64' : 'utf8'),
    attributes: [
      ...attributes.filter(([name]) => name !== OWN_ATTRIBUTE),
      ...(Array.isArray(packed) ? packed.flatMap(unpack) : []),
    ],
    own: Object.fromEntries(own),
    traceHeader,
  };
}

/** As SQS counts it against a queue's limit. */
export function sizeOf({ MessageBody = '', MessageAttributes = {} }: Encoded): number {
  return Buffer.byteLength(MessageBody) + sum(Object.entries(MessageAttributes).map(attributeSize));
}

export function attributeOf(name: string, value: unknown): Attribute {
  if (value instanceof Uint8Array) return [name, { DataType: 'Binary', BinaryValue: value }];
  const StringValue = typeof value === 'string' ? value : asciiJson(value);
  const isNumber = typeof value !== 'string' && /^-?[\d.]{1,38}$/.test(StringValue);
  return [name, { DataType: isNumber ? 'Number' : 'String', StringValue }];
}

/** A number stays text, since it can have 38 digits. */
export function headersOf(attributes: Attribute[]): Record<string, unknown> {
  return Object.fromEntries(
    attributes.map(([name, { StringValue, BinaryValue }]) => [
      name,
      BinaryValue ? asBuffer(BinaryValue) : StringValue,
    ]),
  );
}

function isText(text: string): boolean {
  return text !== '' && !NOT_TEXT.test(text);
}

function isStorable([name, { StringValue = '', BinaryValue }]: Attribute): boolean {
  const hasValue = BinaryValue ? BinaryValue.length > 0 : isText(StringValue);
  return hasValue && name !== OWN_ATTRIBUTE && name.length <= 256 && ATTRIBUTE_NAME.test(name);
}

/** Packing makes an attribute larger, so the small ones give up their places. */
function largest(attributes: Attribute[], count: number): Attribute[] {
  if (attributes.length <= count) return attributes;
  return attributes.toSorted((a, b) => attributeSize(b) - attributeSize(a)).slice(0, count);
}

function attributeSize([name, { DataType = '', StringValue = '', BinaryValue }]: Attribute): number {
  return Buffer.byteLength(name + DataType + StringValue) + (BinaryValue?.length ?? 0);
}

function pack([name, { DataType, StringValue, BinaryValue }]: Attribute): unknown {
  return [name, DataType, BinaryValue ? asBuffer(BinaryValue).toString('base64') : StringValue];
}

function unpack(packed: unknown): Attribute[] {
  const [name, DataType, value] = Array.isArray(packed) ? (packed as unknown[]) : [];
  if (typeof name !== 'string' || typeof DataType !== 'string' || typeof value !== 'string') return [];
  return [[name, typedValue(DataType, value)]];
}

/** From a type and a text, in which bytes are base64. */
export function typedValue(DataType: string, text: string): MessageAttributeValue {
  return DataType.startsWith('Binary')
    ? { DataType, BinaryValue: Buffer.from(text, 'base64') }
    : { DataType, StringValue: text };
}
