const MAX_LENGTH = 2000;
const NAME = '`?(\\w+)`?';
const FROM = new RegExp(`^SELECT .+? FROM (?:\`?\\w+\`?\\.)?${NAME}(.*?) ?;?$`, 'i');
const EQUALITY = new RegExp(`^${NAME} ?= ?(?:'([^'\\\\]*)'|"([^"\\\\]*)"|(-?\\d{1,15}))$`);

interface CountQuery {
  table: string;
  filter: Record<string, string | number> | undefined;
  /** Whether the table and the filter say all that the query does about which rows count. */
  isWhole: boolean;
}

/** Reads `SELECT … FROM table WHERE a = 1 AND b = 'x'`. Of any other query it gives at most the table. */
export function readCountQuery(query: string): CountQuery | undefined {
  if (query.length > MAX_LENGTH) return undefined;
  const flat = query.trim().replace(/('[^']*'|"[^"]*")|\s+/g, (_, quoted?: string) => quoted ?? ' ');
  const [, table, rest = ''] = FROM.exec(flat) ?? [];
  if (!table) return undefined;
  if (rest === '') return { table, filter: undefined, isWhole: true };
  const conditions = /^ WHERE (.+)$/i.exec(rest)?.[1]?.split(/ AND /i) ?? [''];
  const entries = conditions.flatMap((condition) => {
    const [, column, single, double, number] = EQUALITY.exec(condition) ?? [];
    return column ? [[column, single ?? double ?? Number(number)] as const] : [];
  });
  const filter = Object.fromEntries(entries);
  const isWhole = Object.keys(filter).length === conditions.length;
  return { table, filter: isWhole ? filter : undefined, isWhole };
}
