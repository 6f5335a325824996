// Whether two triggers read one broker. Pure.
import { isDeepStrictEqual } from 'node:util';
import type { Conversion } from './conversion.ts';
import { valueOf } from './parameters.ts';

export function isSameBroker(a: Conversion, b: Conversion): boolean {
  if (a.source[0] !== b.source[0]) return false;
  if (a.source[0] === 'rabbitmq' && !a.server !== !b.server) return mayBeSameRabbit(a, b);
  return isDeepStrictEqual(settingsOf(a), settingsOf(b));
}

function settingsOf({ source: [kind], secret, server }: Conversion): unknown[] {
  const entries = Object.entries({ ...secret, server });
  // Database 0 is where a client starts.
  const given = entries.filter(
    ([key, parameter]) =>
      parameter && !(kind === 'redis' && key === 'database' && valueOf(parameter) === '0'),
  );
  return given.map(([key, parameter]) => [key, valueOf(parameter) ?? parameter]);
}

/** One address is for AMQP, and the other the management API's. They are one broker's unless they show otherwise. */
function mayBeSameRabbit(...both: Conversion[]): boolean {
  const places = both.map(({ secret, server }) => {
    const url = URL.parse(valueOf(server ?? secret.url) ?? '');
    const inPath = url?.pathname.split('/').at(-1)?.replace(/%2f/gi, '/');
    return {
      // The API may have a Service of its own, such as rabbit-management.
      host: url?.hostname.split('.')[0]?.replace(/-(?:management|mgmt|headless|http|api|ui)$/, ''),
      vhost: valueOf(secret.vhost) ?? (inPath === '' ? '/' : inPath),
    };
  });
  return (['host', 'vhost'] as const).every(
    (part) => new Set(places.flatMap((place) => place[part] ?? [])).size < 2,
  );
}
