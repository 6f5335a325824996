import { isUtf8 } from 'node:buffer';
import { unicodeEscape } from './text.ts';

export type JsonBytes = string | { base64: string };

interface RawJson {
  rawJSON(text: string): unknown;
}

/** Bytes as the text that they spell, if they spell any. */
export function bytesAsJson(bytes: Buffer): JsonBytes {
  return isUtf8(bytes) ? bytes.toString() : { base64: bytes.toString('base64') };
}

/** What `JSON.stringify` needs in place of a number that it would refuse, or write as null. */
export function exactNumber(value: unknown): unknown {
  if (typeof value === 'bigint') return (JSON as JSON & RawJson).rawJSON(String(value));
  return typeof value === 'number' && !Number.isFinite(value) ? String(value) : value;
}

/** JSON that is safe in a header or a variable. */
export function asciiJson(value: unknown): string {
  const json = JSON.stringify(value, function (this: Record<string, unknown>, key: string, member: unknown) {
    const original = this[key];
    return Buffer.isBuffer(original) ? bytesAsJson(original) : exactNumber(member);
  });
  return json.replace(/[^ -~]/g, unicodeEscape);
}

/** Undefined for text that is not JSON. */
export function tryJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
