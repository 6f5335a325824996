import type { VNode } from 'preact';
import { formatReason } from '../format.ts';
import { Badge } from '../parts/badge.tsx';
import { Card } from '../parts/card.tsx';
import { Ago } from '../parts/figure.tsx';
import { UserText } from '../parts/user-text.tsx';
import type { Report } from './report.ts';

export function Events({ report: { events, time: now } }: { report: Report }): VNode | undefined {
  if (events.length === 0) return undefined;
  return (
    <Card title="Events">
      <ol class="events">
        {events.toReversed().map(({ time, type, reason, message }) => (
          <li>
            <span class="faint">
              <Ago time={time} now={Date.parse(now)} />
            </span>
            <Badge health={type === 'Warning' ? 'warning' : undefined}>{formatReason(reason)}</Badge>
            <p>
              <UserText text={message} />
            </p>
          </li>
        ))}
      </ol>
    </Card>
  );
}
