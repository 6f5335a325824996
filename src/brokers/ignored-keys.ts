// Finds the keys that look meant for Drover, and that the source does not read. Pure.
import leven from 'leven';
import type { Spec } from '../api/spec.ts';
import type { Problem } from '../common/problem.ts';
import type { Secret } from './contract.ts';
import { secretKeysOf } from './index.ts';

type Data = Secret['data'];

const MOST_NAMED = 4;
const PREFIX =
  /^(?:rabbit(?:mq)?|amqp|kafka|nats|mysql|mariadb|postgres(?:ql)?|pg|redis|valkey|broker|sasl|aws)(?=.)/;
const TLS_URL = /^\s*(?:amqps|kafkas|mysqls|rediss|tls|(?:sasl_)?ssl):\/\/|[?&]\w*(?:ssl|tls)/i;
const TLS_SWITCH = /^(?:use|enable)?(?:tls|ssl)(?:enabled)?$|^securityprotocol$/;

/** What other tools call Drover's keys, in lower case, and with no punctuation or prefix. */
const OTHER_NAMES: Record<string, RegExp> = {
  url: /^(?:uri|dsn|connectionstring|bootstrapservers?|brokers|servers)$/,
  host: /^(?:hostname|hosts)$/,
  username: /^(?:user|login)$/,
  password: /^(?:(?:root|client)passwords?|pass|passwd|pwd)$/,
  saslMechanism: /^(?:sasl|mechanisms?)$/,
  'ca.crt': /^(?:ssl|tls|root)?ca(?:cert|certificate|bundle)?(?:pem|crt)?$/,
  'tls.crt': /^(?:user|client|tls|ssl)?(?:crt|cert|certificate)(?:pem)?$/,
  'tls.key': /^(?:user|client|tls|ssl)key(?:pem)?$/,
  tlsVerify: /^(?:tls|ssl)?(?:insecure|insecureskipverify|skipverify|verify)$|^(?:unsafessl|sslmode)$/,
  tlsServerName: /^(?:servername|sni)$/,
  oauthTokenUrl: /^(?:oauth(?:bearer)?)?token(?:endpoint(?:url|uri)?|url|uri)$/,
  oauthScope: /^(?:oauth)?scopes?$/,
  oauthAudience: /^audience$/,
  managementUrl: /^(?:management|mgmt|http)(?:api)?(?:url|uri|endpoint)$/,
  vhost: /^(?:virtualhost|vhostname)$/,
  database: /^(?:db|dbname|databasename)$/,
  creds: /^(?:usercreds|credentials)$/,
};

/** Keys that only one kind of login reads. */
const MECHANISM_OF: Record<string, string> = { oauthTokenUrl: 'OAUTHBEARER', accessKeyId: 'AWS_MSK_IAM' };

/** `secret` has the keys of `connection` too. The warning names keys, and never a value. */
export function ignoredKeysWarning(
  { source, connection = [], scaleTargetRef }: Pick<Spec, 'source' | 'connection' | 'scaleTargetRef'>,
  { name, data }: Secret,
): Problem | undefined {
  const known = secretKeysOf(source, scaleTargetRef !== undefined);
  const faults = Object.keys(data).flatMap((key) => {
    if (!data[key]?.trim()) return [];
    const isGiven = connection.some((entry) => entry.key === key);
    const isPassedOn = connection.some(({ secretKeyRef: ref }) => ref?.name === name && ref.key === key);
    if (isPassedOn && !isGiven) return [];
    const advice = isGiven ? adviceOnEntry(key, known, data) : adviceOnSecret(key, known, data);
    const place = isGiven ? 'spec.connection' : `Secret "${name}"`;
    return advice ? [`The key "${key}" in ${place} is ignored. ${advice}`] : [];
  });
  if (faults.length === 0) return undefined;
  return { reason: 'KeyIgnored', message: faults.slice(0, MOST_NAMED).join(' ') };
}

/** Every key of `connection` is meant for Drover. */
function adviceOnEntry(key: string, known: string[], data: Data): string | undefined {
  if (known.length === 0) return 'This source has no Secret.';
  if ((key === 'host' || key === 'port') && data.url?.trim())
    return 'There is a url, which wins. Change that, or give it an empty value.';
  if (known.includes(key)) return adviceOnLogin(key, known, data);
  const meant = meaningOf(key, known);
  return meant ? `Did you mean ${meant}?` : `This source reads ${known.join(', ')}.`;
}

/** A Secret may serve other programs too. So only a key that would fill a gap gets a word. */
function adviceOnSecret(key: string, known: string[], data: Data): string | undefined {
  if (known.includes(key)) return adviceOnLogin(key, known, data);
  if (TLS_SWITCH.test(plain(key))) {
    const isAsked = /^\s*(?:true|yes|1|on|enabled?|required?|(?:sasl_)?ssl)\s*$/i.test(data[key] ?? '');
    return isAsked && !usesTls(data) ? 'To use TLS, set the key tlsVerify to full.' : undefined;
  }
  const meant = meaningOf(key, known);
  if (!meant || isSupplied(meant, data)) return undefined;
  if (known.includes('saslMechanism') && isForAnotherLogin(meant, data)) return undefined;
  return `If it stands for ${meant}, rename it, or pass it on in spec.connection.`;
}

function adviceOnLogin(key: string, known: string[], data: Data): string | undefined {
  const mechanism = known.includes('saslMechanism') && MECHANISM_OF[key];
  return mechanism && mechanism !== mechanismIn(data)
    ? `To use it, set saslMechanism to ${mechanism}.`
    : undefined;
}

/** A handler may have AWS keys or scopes of its own in the same Secret. */
function isForAnotherLogin(key: string, data: Data): boolean {
  if (/^(?:oauthScope|oauthAudience)$/.test(key)) return mechanismIn(data) !== 'OAUTHBEARER';
  return (
    /^(?:region|accessKeyId|secretAccessKey|sessionToken)$/.test(key) && mechanismIn(data) !== 'AWS_MSK_IAM'
  );
}

function mechanismIn({ saslMechanism, username, password, oauthTokenUrl }: Data): string {
  return (
    saslMechanism?.trim().toUpperCase() || (oauthTokenUrl && !username && !password ? 'OAUTHBEARER' : 'PLAIN')
  );
}

function plain(key: string): string {
  return key.toLowerCase().replace(/[-._]/g, '');
}

function meaningOf(key: string, known: string[]): string | undefined {
  const names = [plain(key), plain(key).replace(PREFIX, '')];
  return (
    known.find((one) => names.includes(plain(one))) ??
    known.find((one) => names.some((name) => OTHER_NAMES[one]?.test(name))) ??
    known.find((one) => leven(plain(one), plain(key)) <= Math.min(2, Math.floor(one.length / 4)))
  );
}

function usesTls(data: Data): boolean {
  const keys = ['ca.crt', 'tls.crt', 'tlsVerify', 'tlsServerName'];
  return keys.some((key) => data[key]) || TLS_URL.test(data.url ?? '');
}

/** Whether the Secret has this key, or says in another way what it would. */
function isSupplied(key: string, data: Data): boolean {
  const { url = '', host } = data;
  if (Object.hasOwn(data, key)) return true;
  if (key === 'url' || key === 'host') return Boolean(url || host);
  if (key === 'port') return url !== '';
  if (key === 'username' || key === 'password') return url.includes('@');
  return (key === 'vhost' || key === 'database') && /:\/\/[^/]+\/[^?]/.test(url);
}
