// How a message is written as a row.
import { isUtf8 } from 'node:buffer';
import type { Destination } from '../../api/handler-types.ts';
import type { TableSource } from '../../api/source.ts';
import { asBuffer } from '../../common/bytes.ts';
import { problemOf, ProblemError } from '../../common/problem.ts';
import type { OutgoingMessage } from '../contract.ts';
import { PARENT_HEADER } from '../parent.ts';
import { isTraceHeader } from '../trace.ts';
import { spelled, StatementRefused, type Database, type Session, type TableShape } from './database.ts';
import { checkTakesPriority, columnFor, deduplicatedBy, type Role } from './format.ts';
import { join, name, sql, type Statement, type Value } from './statement.ts';
import { REINSPECT_MS } from './table.ts';

/** What MySQL's column holds. Outside its strict mode, it would cut a longer key short. */
const MAX_DEDUPLICATION_KEY_BYTES = 255;
/** A column of another type may be too short, or be called headers for a reason of its own. */
const HOLDS_ANY_JSON = /^(?:jsonb?|(?:medium|long)?text)$/i;
/** Such as PostgreSQL's hstore and arrays. */
const HOLDS_NO_JSON = /^hstore|^_|\[\]$|^array$/i;

export class Sender {
  private readonly db: Database;
  private readonly source: TableSource;
  /** To describe a table costs more than to insert a row. */
  private readonly known = new Map<string, { shape: TableShape; until: number }>();

  constructor(db: Database, source: TableSource) {
    this.db = db;
    this.source = source;
  }

  /** Inserts all of the messages, in order, or none. */
  async send(table: Destination, messages: OutgoingMessage[]): Promise<void> {
    if (typeof table !== 'string')
      throw new ProblemError('Unroutable', 'From a SQL source, send takes the name of a table.');
    const known = this.known.get(table);
    try {
      if (known && performance.now() < known.until) return await this.insert(table, known.shape, messages);
    } catch (error) {
      // The table may have changed. After any other fault, the rows may be in it.
      if (!(error instanceof StatementRefused || problemOf(error, '').reason.endsWith('NotFound')))
        throw error;
    }
    this.known.delete(table);
    const shape = await this.db.describe(table);
    if (!shape && messages.every(({ allowUnrouted }) => allowUnrouted)) return;
    if (!shape) throw new ProblemError('Unroutable', `There is no table "${table}" to send to. Create it.`);
    this.known.set(table, { shape, until: performance.now() + REINSPECT_MS });
    await this.insert(table, shape, messages);
  }

  private async insert(destination: string, shape: TableShape, messages: OutgoingMessage[]): Promise<void> {
    const statements = messages.map((message) =>
      insertion(this.db, this.source, { destination, shape }, message),
    );
    const insertAll = async (session: Session): Promise<void> => {
      for (const statement of statements) await session.query(statement);
    };
    await (messages.length === 1 ? insertAll(this.db) : this.db.transaction(insertAll));
  }
}

/** A trace and a parent are added to every send, so they must not call for a column that the table lacks. */
function headersFor(type: string | undefined, headers: OutgoingMessage['headers'] = {}): string | undefined {
  const takesTrace = type !== undefined && !HOLDS_NO_JSON.test(type);
  const kept = Object.entries(headers).filter(([header]) =>
    header === PARENT_HEADER ? HOLDS_ANY_JSON.test(type ?? '') : takesTrace || !isTraceHeader(header),
  );
  return kept.length > 0 ? JSON.stringify(Object.fromEntries(kept)) : undefined;
}

/** Another table than the source's needs only the columns that the message uses. */
function insertion(
  db: Database,
  source: TableSource,
  { destination, shape }: { destination: string; shape: TableShape },
  message: OutgoingMessage,
): Statement {
  const { delayMs, deduplicationKey, priority } = message;
  const own: Pick<TableSource, 'columns' | 'filter'> = destination === source.table ? source : {};
  const column = (role: Role): string => columnFor(role, own);
  const body = asBuffer(message.body);
  const takesText = db.dialect.textTypes.test(shape.columns.get(column('body')) ?? '');
  const ifPresent = <T>(role: Role, value: T): T | undefined =>
    shape.columns.has(column(role)) ? value : undefined;
  const headers = headersFor(shape.columns.get(column('headers')), message.headers);
  const fields: [string, Statement | Value | undefined][] = [
    [column('body'), takesText && isUtf8(body) ? body.toString() : body],
    [column('key'), message.key],
    [column('headers'), headers],
    [column('correlationId'), message.correlationId],
    [column('replyTo'), message.replyTo],
    [column('deduplicationKey'), deduplicationKey],
    [column('priority'), priority],
    [column('contentType'), ifPresent('contentType', message.contentType)],
    ['drover_due_at', delayMs > 0 ? db.dialect.now(delayMs) : undefined],
    // Its age counts from when it falls due.
    [
      column('timestamp'),
      delayMs > 0 ? db.dialect.timeFor(shape.columns.get(column('timestamp')) ?? '', delayMs) : undefined,
    ],
    ...Object.entries(own.filter ?? {}),
  ];
  const named = (field: string): Statement => name(spelled(shape, field));
  if (priority !== undefined) checkTakesPriority({ ...own, table: destination }, shape, db.dialect);
  let ending = sql``;
  if (deduplicationKey !== undefined) {
    checkDeduplicationKey(deduplicationKey);
    const index = deduplicatedBy(column('deduplicationKey'), destination, shape, db.dialect);
    ending = db.dialect.unlessDuplicate(index.map(named), named(column('deduplicationKey')));
  }
  const given = fields.flatMap(([field, value]) => (value === undefined ? [] : [{ field, value }]));
  const missing = given.find(({ field }) => !shape.columns.has(field.toLowerCase()));
  if (missing)
    throw new ProblemError(
      'ColumnNotFound',
      `Table "${destination}" has no column "${missing.field}", which the message needs. Add it as a TEXT column, or name another under the source's columns.`,
    );
  return sql`INSERT INTO ${db.dialect.tableName(destination)} (${join(given.map(({ field }) => named(field)))})
    VALUES (${join(given.map(({ value }) => value))}) ${ending}`;
}

function checkDeduplicationKey(key: string): void {
  if (key === '' || Buffer.byteLength(key) > MAX_DEDUPLICATION_KEY_BYTES)
    throw new ProblemError(
      'BrokerRefused',
      `A de-duplication key must have 1 to ${MAX_DEDUPLICATION_KEY_BYTES} bytes. Use a hash of a longer one.`,
    );
}
