// The addresses of api.ts.
import type { FollowedGroups } from '../tools/group.ts';
import type { GroupDetail, GroupList, Session } from './api.ts';
import type { Board } from './board.ts';
import { Rejection } from './failure.ts';
import { limitsOf } from './spec-limits.ts';
import { refusalsFor } from './refusals.ts';
import type { GroupRoute } from './route.ts';
import { healthOf } from './rows.ts';
import type { Api, ApiRequest } from './server.ts';

interface Parts {
  followed: FollowedGroups;
  board: Board;
  routes: GroupRoute[];
  isReadOnly: boolean;
}

export function apiOf(parts: Parts): Api {
  const { followed, board, isReadOnly } = parts;
  return async (request) => {
    const { isInCluster, place, namespace } = followed;
    const line = `${request.method} ${request.path}`;
    if (line === 'GET session') return { isInCluster, place, namespace, isReadOnly } satisfies Session;
    if (line === 'GET groups')
      return { groups: await board.rows(), stale: followed.stale } satisfies GroupList;
    return aboutGroup(parts, request);
  };
}

async function aboutGroup(
  { followed, board, routes, isReadOnly }: Parts,
  { method, path, query, body }: ApiRequest,
): Promise<unknown> {
  const [, key, below] = /^groups\/([^/]+\/[^/]+)(?:\/(.+))?$/.exec(path) ?? [];
  const route = routes.find((one) => one.method === method && one.path === below);
  if (key === undefined || !(route || (method === 'GET' && below === undefined)))
    throw new Rejection(404, 'NotFound', 'The console has no such address. Reload the page.');
  const tracked = board.find(key);
  if (!tracked) {
    const where = followed.namespace
      ? `namespace ${followed.namespace} of ${followed.place}`
      : followed.place;
    throw new Rejection(
      404,
      'GroupNotFound',
      `There is no group ${key} in ${where}. It may have been removed.`,
    );
  }

  const report = await (route ? tracked.latest() : tracked.watch());
  const { group, history } = tracked;
  const refusals = await refusalsFor(group, { report, isReadOnly, unread: tracked.stale?.problem });
  if (!route) {
    return {
      health: healthOf(report),
      report,
      stale: followed.stale ?? tracked.stale,
      history: history.samples(),
      isPaused: report.isPaused,
      limits: limitsOf(group.spec),
      refusals,
    } satisfies GroupDetail;
  }
  const refusal = refusals[route.action];
  if (refusal) throw new Rejection(403, 'Refused', refusal);
  const answer = await route.handle({ group, query, body });
  if (method === 'POST') tracked.noteChange();
  return answer;
}
