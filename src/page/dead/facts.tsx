import { Fragment, type VNode } from 'preact';
import { formatNumber } from '../format.ts';
import { UserText } from '../parts/user-text.tsx';

const MAX_FACTS = 500;

/** A fact with no value is left out. */
export type Fact = [name: string, value: string | VNode | undefined];

export function cut(text: string, maxLength: number): string {
  return text.length > maxLength ? `${text.slice(0, maxLength)}…` : text;
}

export function Facts({ facts, maxLength = 4096 }: { facts: Fact[]; maxLength?: number }): VNode {
  const known = facts.filter(([, value]) => value !== undefined);
  const shown: Fact[] =
    known.length > MAX_FACTS
      ? [...known.slice(0, MAX_FACTS), ['…', `${formatNumber(known.length - MAX_FACTS)} more`]]
      : known;
  return (
    <dl class="facts">
      {shown.map(([name, value], index) => (
        <Fragment key={index}>
          <dt>
            <UserText text={cut(name, maxLength)} />
          </dt>
          <dd>{typeof value === 'string' ? <UserText text={cut(value, maxLength)} /> : value}</dd>
        </Fragment>
      ))}
    </dl>
  );
}
