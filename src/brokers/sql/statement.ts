import { isUtf8 } from 'node:buffer';
import { asBuffer } from '../../common/bytes.ts';

export type Value = string | number | bigint | Uint8Array | null;

/** SQL with its bound values. Text gets into one only from this folder's own templates, or as a quoted name. */
export class Statement {
  readonly text: string;
  readonly values: Value[];
  /** Its text is unlikely to come again, so it is not worth keeping prepared. */
  readonly isOneOff: boolean;

  constructor(text: string, values: Value[] = [], isOneOff = false) {
    this.isOneOff = isOneOff;
    this.text = text;
    this.values = values;
  }
}

export function sql(texts: TemplateStringsArray, ...parts: (Statement | Value)[]): Statement {
  return weave(parts, (index) => texts[index] ?? '');
}

/** SQLite never mistakes backticks for a string. For PostgreSQL they are replaced. */
export function name(identifier: string): Statement {
  return new Statement(`\`${identifier.replaceAll('`', '``')}\``);
}

export function join(parts: (Statement | Value)[], separator = ', '): Statement {
  return weave(parts, (index) => (index === 0 || index === parts.length ? '' : separator));
}

/** The list, with its last item repeated up to a power of two, so that the server has few statements to prepare. */
export function padded<T>(items: T[]): T[] {
  const length = 2 ** Math.ceil(Math.log2(items.length));
  return items.concat(Array<T>(length - items.length).fill(items.at(-1) as T));
}

export function oneOf(values: (Statement | Value)[]): Statement {
  return sql`IN (${join(padded(values))})`;
}

/** A value as a key for a Map. One SQLite column can hold 12, '12' and x'12', which all differ. */
export function identityOf(value: Value): string {
  if (value instanceof Uint8Array) return `x${Buffer.from(value).toString('hex')}`;
  return `${typeof value === 'bigint' ? 'n' : 't'}${value}`;
}

/** Bytes that spell no text are given in hex. */
export function cellText(value: Value): string | undefined {
  if (value instanceof Uint8Array) return asBuffer(value).toString(isUtf8(value) ? 'utf8' : 'hex');
  return value === null ? undefined : String(value);
}

/** `textAt` gives what comes before each part, and after the last. */
function weave(parts: (Statement | Value)[], textAt: (index: number) => string): Statement {
  const values: Value[] = [];
  let text = textAt(0);
  for (let index = 0; index < parts.length; index++) {
    const part = parts[index] as Statement | Value;
    if (part instanceof Statement) values.push(...part.values);
    else values.push(part);
    text += (part instanceof Statement ? part.text : '?') + textAt(index + 1);
  }
  return new Statement(text, values);
}
