// OAuth's client credentials grant. A group's author chooses the endpoint, so its answer is limited, and never quoted.
import * as z from 'zod';
import { codeOf, ProblemError } from '../../../common/problem.ts';
import { oneLine } from '../../../common/text.ts';
import { isTlsCode } from '../../kit/connect-problems.ts';
import { requestJson, type JsonAnswer } from '../../kit/http-json.ts';
import type { OAuthLogin } from './login.ts';
import type { IssuedToken } from './tokens.ts';

const ASSUMED_LIFETIME_S = 300;

const tokenSchema = z.object({
  access_token: z.string().regex(/^[!-~]+$/),
  /** Some endpoints give it as text, and some not at all. */
  expires_in: z.coerce.number().positive().catch(ASSUMED_LIFETIME_S),
});

/** The errors of RFC 6749 and 8707, which alone are shown. */
const CURES = new Map([
  ['invalid_client', 'Correct oauthClientId and oauthClientSecret in the Secret'],
  ['unauthorized_client', 'Check oauthClientSecret, and let the client use the client credentials grant'],
  ['unsupported_grant_type', 'Let the client use the client credentials grant'],
  ['invalid_scope', 'Correct oauthScope in the Secret'],
  ['invalid_target', 'Correct oauthAudience in the Secret'],
  ['invalid_request', 'Check oauthScope and oauthAudience in the Secret'],
]);

export async function requestToken(login: OAuthLogin, timeoutMs: number): Promise<IssuedToken> {
  const { clientId, clientSecret, scope, audience } = login;
  const signal = AbortSignal.timeout(timeoutMs);
  const form = { grant_type: 'client_credentials', ...(scope && { scope }), ...(audience && { audience }) };
  const basic = Buffer.from([clientId, clientSecret].map(formEncoded).join(':')).toString('base64');
  let answer = await post(login, form, { authorization: `Basic ${basic}` }, signal);
  // Endpoints differ in where they want the client's login, and in whether they decode that header.
  if (answer.status === 400 || answer.status === 401)
    answer = await post(login, { ...form, client_id: clientId, client_secret: clientSecret }, {}, signal);
  const token = answer.status === 200 ? tokenSchema.safeParse(answer.json).data : undefined;
  if (!token) throw refusal(login, answer);
  return { value: token.access_token, lifetimeMs: token.expires_in * 1000 };
}

function formEncoded(text: string): string {
  return String(new URLSearchParams({ '': text })).slice(1);
}

async function post(
  login: OAuthLogin,
  form: Record<string, string>,
  headers: Record<string, string>,
  signal: AbortSignal,
): Promise<JsonAnswer> {
  const url = new URL(login.tokenUrl);
  try {
    return await requestJson(url, {
      method: 'POST',
      headers: {
        ...headers,
        accept: 'application/json',
        'content-type': 'application/x-www-form-urlencoded',
      },
      body: String(new URLSearchParams(form)),
      isInOperator: login.isInOperator,
      ca: login.ca,
      allowPartialTrustChain: login.ca !== undefined,
      rejectUnauthorized: true,
      lookup: login.resolver?.lookup,
      signal,
    });
  } catch (error) {
    throw connectionProblem(login, signal.aborted ? 'no answer in time' : codeOf(error));
  }
}

/** The path and query may hold a key. */
function endpointOf({ tokenUrl }: OAuthLogin): string {
  return `token endpoint at ${oneLine(new URL(tokenUrl).host, 300)}`;
}

function connectionProblem(login: OAuthLogin, code: unknown): ProblemError {
  if (code === 'ERR_IP_BLOCKED') {
    const message = `The ${endpointOf(login)} has a loopback or link-local address. Give oauthTokenUrl an address that the operator and the workers share.`;
    return new ProblemError('SecretInvalid', message);
  }
  if (isTlsCode(code)) {
    const message = `TLS with the ${endpointOf(login)} failed (${code}). Check oauthTokenUrl, and put a private CA in oauthCa.`;
    return new ProblemError('TlsFailed', message);
  }
  const cause = typeof code === 'string' ? code : 'no HTTP answer';
  const message = `Cannot reach the ${endpointOf(login)} (${cause}). Check that it is running, and oauthTokenUrl in the Secret.`;
  return new ProblemError('TokenEndpointUnreachable', message);
}

function refusal(login: OAuthLogin, { status, json }: JsonAnswer): ProblemError {
  if (status === 429 || status >= 500) return connectionProblem(login, `HTTP ${status}`);
  const { error = '' } = z.object({ error: z.string() }).safeParse(json).data ?? {};
  const cure = CURES.get(error);
  const cause = `HTTP ${status}${cure ? `, ${error}` : ''}`;
  return new ProblemError(
    'TokenRefused',
    `The ${endpointOf(login)} gave no token (${cause}). ${cure ?? "Check oauthTokenUrl and the client's login in the Secret"}.`,
  );
}
