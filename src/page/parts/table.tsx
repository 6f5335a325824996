import type { ComponentChildren, VNode } from 'preact';
import { Icon } from './icon.tsx';

export interface Column<Row> {
  name: string;
  cell: (row: Row) => ComponentChildren;
  /** `title` names the row, `number` goes to the right, and `wide` takes the room that is left. */
  kind?: 'title' | 'number' | 'wide';
  /** Leaves the heading to screen readers, as for a column of buttons. */
  isNameHidden?: boolean;
  sort?: { direction: 'ascending' | 'descending' | undefined; onSort: () => void };
}

interface Props<Row> {
  label: string;
  /** A column that does not apply is `false`. */
  columns: (Column<Row> | false)[];
  rows: Row[];
  keyOf: (row: Row, index: number) => string | number;
  class?: string;
  /** Stays a table in a narrow window, where the others turn each row into a card. */
  isSmall?: boolean;
}

/** A link with the class `row-link` makes its whole row a target. */
export function Table<Row>({ label, rows, keyOf, isSmall, ...props }: Props<Row>): VNode {
  const columns = props.columns.filter((column) => column !== false);
  return (
    <table class={['table', !isSmall && 'folds', props.class].filter(Boolean).join(' ')} aria-label={label}>
      <thead>
        <tr>
          {columns.map(({ name, kind, isNameHidden, sort }) => (
            <th key={name} scope="col" class={kind} aria-sort={sort?.direction}>
              {sort ? (
                <button type="button" class="sort" onClick={sort.onSort}>
                  {name}
                  <Icon name={sort.direction === 'ascending' ? 'up' : 'down'} />
                </button>
              ) : (
                <span class={isNameHidden ? 'visually-hidden' : undefined}>{name}</span>
              )}
            </th>
          ))}
        </tr>
      </thead>
      <tbody>
        {rows.map((row, index) => (
          <tr key={keyOf(row, index)}>
            {columns.map(({ name, kind, isNameHidden, cell }) =>
              kind === 'title' ? (
                <th key={name} scope="row" class={kind}>
                  {cell(row)}
                </th>
              ) : (
                <td key={name} class={kind} data-label={isNameHidden ? undefined : name}>
                  {cell(row)}
                </td>
              ),
            )}
          </tr>
        ))}
      </tbody>
    </table>
  );
}
