// The header in which a sent message names the group and the message that sent it. Pure.
import type { Envelope } from './contract.ts';

/** `NAMESPACE/NAME/ID`, or only `NAMESPACE/NAME`. A source that has no room for it goes without. */
export const PARENT_HEADER = 'drover-parent';

const MAX_ID_LENGTH = 255;
const PARENT = /^([^/]{1,63}\/[^/]{1,63})(?:\/(.{1,255}))?$/s;

/** Any broker's headers can hold the result. */
export function parentHeader(group: string, id: string | undefined): string {
  if (!id) return group;
  return `${group}/${id.slice(0, MAX_ID_LENGTH).replace(/\p{Cc}|\p{Cs}/gu, '\uFFFD')}`;
}

/** For a log line. */
export function parentIn(
  headers: Envelope['headers'],
): { parentGroup: string; parentId?: string } | undefined {
  const value = headers[PARENT_HEADER];
  const [, parentGroup, parentId] = (typeof value === 'string' && PARENT.exec(value)) || [];
  return parentGroup === undefined ? undefined : { parentGroup, parentId };
}
