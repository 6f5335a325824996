// How a row reads as a message, and a message is written as a row.
import { isUtf8 } from 'node:buffer';
import type { Destination } from '../../api/handler-types.ts';
import type { TableSource } from '../../api/source.ts';
import { asBuffer } from '../../common/bytes.ts';
import { tryJson } from '../../common/json.ts';
import { isRecord } from '../../common/objects.ts';
import { ProblemError } from '../../common/problem.ts';
import { instantOf } from '../../common/time.ts';
import type { Envelope, OutgoingMessage, AttemptCounts } from '../contract.ts';
import { isTraceHeader } from '../trace.ts';
import type { Database, Row, Session, TableShape } from './database.ts';
import { columnFor, ROLES, type Role } from './format.ts';
import { identityOf, join, name, sql, type Statement, type Value } from './statement.ts';
import type { Table } from './table.ts';

export type MessageRow = Row<Role | 'drover_attempts' | 'drover_crashes' | 'drover_first_at'>;

export function messageColumns({ layout, db: { dialect } }: Table): Statement {
  const columns = ROLES.map((role) => {
    const column = layout.columns[role];
    let value = column === undefined ? sql`NULL` : name(column);
    if (role === 'body') value = dialect.readBytes(value);
    if (role === 'timestamp') value = dialect.readTime(value, layout.timestampType);
    return sql`${value} AS ${name(role)}`;
  });
  return sql`${join(columns)}, drover_attempts, drover_crashes, drover_first_at`;
}

export function readRow(row: MessageRow): { message: Envelope; counts: AttemptCounts } {
  const { body } = row;
  const message = {
    id: cellText(row.id) ?? '',
    body: body === null ? null : body instanceof Uint8Array ? asBuffer(body) : Buffer.from(String(body)),
    headers: headersOf(cellText(row.headers)),
    key: cellText(row.key),
    timestamp: timeOf(row.timestamp) ?? timeOf(row.drover_first_at) ?? Date.now(),
    contentType: cellText(row.contentType),
    correlationId: cellText(row.correlationId),
    replyTo: cellText(row.replyTo),
  };
  return {
    message,
    counts: { failures: countOf(row.drover_attempts), crashes: countOf(row.drover_crashes) },
  };
}

export function cellText(value: Value): string | undefined {
  if (value === null) return undefined;
  return value instanceof Uint8Array && isUtf8(value) ? Buffer.from(value).toString() : identityOf(value);
}

function countOf(value: Value): number {
  return Math.max(0, Math.trunc(Number(value)) || 0);
}

/** Text that is not a JSON object is still shown to the handler, under one name. */
function headersOf(text: string | undefined): Record<string, unknown> {
  if (!text) return {};
  const headers = tryJson(text);
  return isRecord(headers) ? headers : { 'drover-raw-headers': text };
}

/** A date and time, in UTC unless it says otherwise, or a count since 1970. */
export function timeOf(value: Value): number | undefined {
  const text = cellText(value) ?? '';
  if (/^[\d.]+$/.test(text)) return instantOf(Number(text));
  return instantOf(
    Date.parse(/:\d\d(?:\.\d+)?$/.test(text) && !/[+-]\d\d:\d\d$/.test(text) ? `${text}Z` : text),
  );
}

/** Inserts all of the messages, in order, or none. */
export async function insertRows(
  db: Database,
  source: TableSource,
  table: Destination,
  messages: OutgoingMessage[],
): Promise<void> {
  if (typeof table !== 'string')
    throw new ProblemError('Unroutable', 'From a SQL source, send takes the name of a table.');
  const shape = await db.describe(table);
  if (!shape && messages.every(({ allowUnrouted }) => allowUnrouted)) return;
  if (!shape) throw new ProblemError('Unroutable', `There is no table "${table}" to send to. Create it.`);
  const insertAll = async (session: Session): Promise<void> => {
    for (const message of messages)
      await session.query(insertion(db, source, { destination: table, shape }, message));
  };
  await (messages.length === 1 ? insertAll(db) : db.transaction(insertAll));
}

/** Another table than the source's needs only the columns that the message uses. */
function insertion(
  db: Database,
  source: TableSource,
  { destination, shape }: { destination: string; shape: TableShape },
  message: OutgoingMessage,
): Statement {
  const { delayMs, headers = {} } = message;
  const own: Pick<TableSource, 'columns' | 'filter'> = destination === source.table ? source : {};
  const column = (role: Role): string => columnFor(role, own);
  const body = asBuffer(message.body);
  const takesText = /char|text|json|clob/i.test(shape.columns.get(column('body')) ?? '');
  const ifPresent = <T>(role: Role, value: T): T | undefined =>
    shape.columns.has(column(role)) ? value : undefined;
  // A trace is added to every send, so it must not call for a column that the table lacks.
  const hasHeaders = Object.keys(headers).some(
    (header) => shape.columns.has(column('headers')) || !isTraceHeader(header),
  );
  const fields: [string, Statement | Value | undefined][] = [
    [column('body'), takesText && isUtf8(body) ? body.toString() : body],
    [column('key'), message.key],
    [column('headers'), hasHeaders ? JSON.stringify(headers) : undefined],
    [column('correlationId'), message.correlationId],
    [column('replyTo'), message.replyTo],
    [column('contentType'), ifPresent('contentType', message.contentType)],
    ['drover_due_at', delayMs > 0 ? db.dialect.now(delayMs) : undefined],
    // Its age counts from when it falls due.
    [
      column('timestamp'),
      delayMs > 0 && /datetime|text/i.test(shape.columns.get(column('timestamp')) ?? '')
        ? db.dialect.now(delayMs)
        : undefined,
    ],
    ...Object.entries(own.filter ?? {}),
  ];
  const given = fields.flatMap(([field, value]) => (value === undefined ? [] : [{ field, value }]));
  const missing = given.find(({ field }) => !shape.columns.has(field.toLowerCase()));
  if (missing)
    throw new ProblemError(
      'ColumnNotFound',
      `Table "${destination}" has no column "${missing.field}", which the message needs. Add it.`,
    );
  return sql`INSERT INTO ${name(destination)} (${join(given.map(({ field }) => name(field)))}) VALUES (${join(given.map(({ value }) => value))})`;
}
