export type Value = string | number | bigint | Uint8Array | null;

/** SQL with its bound values. Text gets into one only from this folder's own templates, or as a quoted name. */
export class Statement {
  readonly text: string;
  readonly values: Value[];

  constructor(text: string, values: Value[] = []) {
    this.text = text;
    this.values = values;
  }
}

export function sql(texts: TemplateStringsArray, ...parts: (Statement | Value)[]): Statement {
  return weave(parts, (index) => texts[index] ?? '');
}

/** Both databases take backticks, and SQLite never mistakes them for a string. */
export function name(identifier: string): Statement {
  return new Statement(`\`${identifier.replaceAll('`', '``')}\``);
}

export function join(parts: (Statement | Value)[], separator = ', '): Statement {
  return weave(parts, (index) => (index === 0 || index === parts.length ? '' : separator));
}

/** The list, with its last item repeated up to a power of two, so that the server has few statements to prepare. */
export function padded<T>(items: T[]): T[] {
  const length = 2 ** Math.ceil(Math.log2(items.length));
  return Array.from({ length }, (_, index) => items[Math.min(index, items.length - 1)] as T);
}

export function oneOf(values: Value[]): Statement {
  return sql`IN (${join(padded(values))})`;
}

/** A value as a key for a Map. */
export function identityOf(value: Value): string {
  return value instanceof Uint8Array ? Buffer.from(value).toString('hex') : String(value);
}

/** `textAt` gives what comes before each part, and after the last. */
function weave(parts: (Statement | Value)[], textAt: (index: number) => string): Statement {
  const values: Value[] = [];
  let text = textAt(0);
  for (const [index, part] of parts.entries()) {
    if (part instanceof Statement) values.push(...part.values);
    else values.push(part);
    text += (part instanceof Statement ? part.text : '?') + textAt(index + 1);
  }
  return new Statement(text, values);
}
