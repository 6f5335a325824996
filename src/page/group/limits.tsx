import { Fragment, type VNode } from 'preact';
import type { GroupDetail } from '../../console/api.ts';
import { formatNumber } from '../format.ts';
import { Badge } from '../parts/badge.tsx';
import { Card } from '../parts/card.tsx';
import { Figure } from '../parts/figure.tsx';
import { Table } from '../parts/table.tsx';
import { UserText } from '../parts/user-text.tsx';
import type { Report } from './report.ts';

export function Limits({ detail: { limits, report } }: { detail: GroupDetail }): VNode | undefined {
  const { throttledBy, ratePerSecond } = report.flow ?? {};
  const rows = ratePerSecond
    ? [...limits, { name: 'Rate allowed now', value: `${formatNumber(ratePerSecond)} a second` }]
    : limits;
  if (rows.length === 0) return undefined;
  return (
    <Card title="Limits" aside={throttledBy && <Badge>{throttledBy} sets the pace</Badge>}>
      <dl class="card-body facts">
        {rows.map(({ name, value }) => (
          <Fragment key={name}>
            <dt>{name}</dt>
            <dd>
              <UserText text={value} />
            </dd>
          </Fragment>
        ))}
      </dl>
    </Card>
  );
}

export function Tenants({ report }: { report: Report }): VNode | undefined {
  const tenants = report.flow?.busiestTenants ?? [];
  if (tenants.length === 0) return undefined;
  return (
    <Card title="Busiest tenants">
      <Table
        label="Busiest tenants"
        class="tenants"
        isSmall
        rows={tenants}
        keyOf={({ name }) => name}
        columns={[
          {
            name: 'Tenant',
            kind: 'title',
            cell: ({ name }) => (name ? <UserText text={name} /> : <span class="faint">no tenant</span>),
          },
          { name: 'Running', kind: 'number', cell: ({ running }) => <Figure value={running} /> },
          { name: 'Waiting', kind: 'number', cell: ({ waiting }) => <Figure value={waiting} /> },
        ]}
      />
    </Card>
  );
}
