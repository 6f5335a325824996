// Which requests may reach the console. Any site that the user has open can send some to loopback. Pure.
import { createHash, timingSafeEqual } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { Rejection } from './failure.ts';

/** Another name may be a stranger's, made to resolve to loopback. The port may be that of a tunnel. */
const OWN_HOST = /^(?:127\.0\.0\.1|localhost)(?::\d{1,5})?$/;

export const SECURITY_HEADERS = {
  'content-security-policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
  // The address holds the token.
  'referrer-policy': 'no-referrer',
  'x-content-type-options': 'nosniff',
  'x-frame-options': 'DENY',
  'cross-origin-opener-policy': 'same-origin',
  'cross-origin-resource-policy': 'same-origin',
  'cache-control': 'no-store',
};

/** Gives what follows the token in the request's address. It throws if the request is not the user's own. */
export function admit(
  { method, url = '', headers }: Pick<IncomingMessage, 'method' | 'url' | 'headers'>,
  token: string,
): string {
  const { host = '', origin, 'sec-fetch-site': site = 'none', 'sec-fetch-dest': destination } = headers;
  if (!OWN_HOST.test(host))
    throw new Rejection(403, 'WrongHost', 'The console answers only at 127.0.0.1 and localhost.');
  const [, given = '', rest = ''] = /^\/([^/?]*)(.*)$/.exec(url) ?? [];
  // A terminal may itself be a page, and a link in it is then another site's.
  const isLink = method === 'GET' && destination === 'document' && ['', '/'].includes(rest);
  const isOwnSite = site === 'none' || site === 'same-origin' || isLink;
  if (!isOwnSite || (origin !== undefined && origin !== `http://${host}`))
    throw new Rejection(403, 'WrongOrigin', 'The console answers only its own page.');
  if (!timingSafeEqual(hashOf(given), hashOf(token)))
    throw new Rejection(
      401,
      'WrongToken',
      'This address is incomplete, or belongs to a console that has ended. Open the whole address that drover ui printed as it started. Each start makes a new one.',
    );
  return rest;
}

/** Only texts of one length can be compared in constant time. */
function hashOf(text: string): Buffer {
  return createHash('sha256').update(text).digest();
}
