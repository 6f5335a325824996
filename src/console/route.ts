import type { Group } from '../tools/group.ts';
import type { Action } from './api.ts';

export interface GroupRequest {
  group: Group;
  query: URLSearchParams;
  /** The JSON of a POST, unchecked. */
  body: unknown;
}

/** One address below `api/groups/NAMESPACE/NAME/`. It gives JSON, or fails with an error that a user can read. */
export interface GroupRoute {
  method: 'GET' | 'POST';
  path: string;
  /** The server refuses the request if the user may not do this. */
  action: Action;
  handle(request: GroupRequest): Promise<unknown>;
}
