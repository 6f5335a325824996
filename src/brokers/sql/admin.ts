import type { TableSource } from '../../api/source.ts';
import type { AdminClient, DeadLetter, DeadLetterPage, OutgoingMessage } from '../contract.ts';
import { itemsOf } from '../kit/dead-letter.ts';
import type { Database } from './database.ts';
import { insertRows, messageColumns, readRow, cellText, timeOf, type MessageRow } from './rows.ts';
import { name, oneOf, sql, type Statement, type Value } from './statement.ts';
import { TableFinder, type Table } from './table.ts';

/** Their size is not known until they are read. */
const ROWS_AT_ONCE = 32;

type DeadColumn = keyof MessageRow | 'drover_reason' | 'drover_error' | 'drover_group' | 'deadAt';

/** A dead letter is a row in the state `dead`, so a retry or a purge is one statement. */
export class SqlAdmin implements AdminClient {
  private readonly db: Database;
  private readonly source: TableSource;
  private readonly finder: TableFinder;

  constructor(db: Database, source: TableSource) {
    this.db = db;
    this.source = source;
    this.finder = new TableFinder(db, source);
  }

  async send(messages: OutgoingMessage[]): Promise<void> {
    for (const [table, some] of Map.groupBy(messages, ({ to }) => to ?? this.source.table))
      await insertRows(this.db, this.source, table, some);
  }

  async *deadLetters(): AsyncGenerator<DeadLetterPage> {
    const table = await this.finder.use(async (found) => found);
    const rows = await this.db.query<'id'>(
      sql`SELECT ${table.id} AS id FROM ${table.rows('dead', 'dueIndex')} ORDER BY drover_due_at, ${table.id}`,
    );
    for (let start = 0; start < rows.length; start += ROWS_AT_ONCE) {
      const page = await readPage(
        table,
        rows.slice(start, start + ROWS_AT_ONCE).map(({ id }) => id),
      );
      yield {
        letters: [...page.keys()],
        settle: async (chosen, action) => {
          const change = action === 'retry' ? redrive(table) : removal(table);
          await this.db.query(sql`${change} WHERE ${stillDead(table, itemsOf(page, chosen))}`);
        },
      };
    }
  }

  close(): Promise<void> {
    return this.db.close();
  }
}

async function readPage(table: Table, ids: Value[]): Promise<Map<DeadLetter, Value>> {
  const deadAt = table.db.dialect.readTime(sql`drover_due_at`, table.db.dialect.types.time);
  const rows = await table.db.query<DeadColumn>(
    sql`SELECT ${messageColumns(table)}, drover_reason, drover_error, drover_group, ${deadAt} AS deadAt
      FROM ${table.name} WHERE ${stillDead(table, ids)} ORDER BY drover_due_at, ${table.id}`,
  );
  return new Map(
    rows.map((row) => {
      const [reason, error, group] = [row.drover_reason, row.drover_error, row.drover_group].map(cellText);
      return [{ ...readRow(row), reason, error, group, deadAt: timeOf(row.deadAt) }, row.id];
    }),
  );
}

function stillDead(table: Table, ids: Value[]): Statement {
  return sql`${table.id} ${oneOf(ids)} AND drover_state = 'dead'`;
}

/** Its age starts again, or `expireAfter` would end it at once. A timestamp in the user's own table is theirs. */
function redrive(table: Table): Statement {
  const { isDroversOwn, columns } = table.layout;
  const age = isDroversOwn && columns.timestamp ? sql`, ${name(columns.timestamp)} = ${table.now()}` : sql``;
  return sql`UPDATE ${table.name} SET drover_state = 'waiting', drover_due_at = NULL, drover_lease = NULL,
    drover_attempts = NULL, drover_crashes = NULL, drover_first_at = NULL,
    drover_reason = NULL, drover_error = NULL, drover_group = NULL ${age}`;
}

/** Where finished rows are kept, so is a purged one. */
function removal(table: Table): Statement {
  if (table.keepMs === 0) return sql`DELETE FROM ${table.name}`;
  return sql`UPDATE ${table.name} SET drover_state = 'done', drover_due_at = ${table.now()}`;
}
