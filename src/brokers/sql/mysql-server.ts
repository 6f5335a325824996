import { codeOf, messageOf, ProblemError } from '../../common/problem.ts';
import type { Access } from '../contract.ts';
import { unreachable } from '../kit/connect-problems.ts';
import {
  addressOf,
  invalidSecret,
  readEndpoint,
  trimmedKey,
  type Endpoint,
} from '../kit/connection-secret.ts';
import { LOGIN_KEY_CURE, readLoginKey, type LoginKey } from './mysql-login.ts';

export interface MysqlServer extends Omit<Endpoint, 'path' | 'query'> {
  database: string;
  loginKey: LoginKey;
}

const SCHEMES = { plain: { scheme: 'mysql', port: 3306 }, secure: { scheme: 'mysqls', port: 3306 } };

export function readMysqlServer({ secret, resolver }: Access): MysqlServer {
  const { path, query, tls, ...endpoint } = readEndpoint({ secret, resolver }, SCHEMES);
  const database = trimmedKey(secret, 'database') ?? path;
  if (!database)
    throw invalidSecret(secret, 'it names no database. End its url with /DATABASE, or add the key database');
  // Each driver spells this its own way, and none of them may be taken for plain text.
  const asksForTls = Object.entries(query).some(
    ([key, value]) => /ssl|tls/i.test(key) && !/^(?:false|0|disabled?|preferred)$/i.test(value),
  );
  return {
    ...endpoint,
    database,
    loginKey: readLoginKey(secret, query),
    tls: tls ?? (asksForTls ? {} : undefined),
  };
}

const REFUSALS: [reason: string, codes: number[], explanation: string][] = [
  [
    'LoginRefused',
    [1045, 1698, 1862, 3118, 4151],
    'refused the login. Correct the username, password and any serverPublicKey in the Secret, and check whether the user must use TLS',
  ],
  [
    'AccessRefused',
    [1044, 1049, 1130],
    'has no such database, or refuses it to this user or host. Check the Secret, and the GRANT',
  ],
  [
    'AccessRefused',
    [1142, 1143],
    'refused a statement. GRANT SELECT, UPDATE and DELETE on the table, INSERT for send, and CREATE for declare',
  ],
  ['TableNotFound', [1146], 'no longer has the table. Create it again'],
  ['ColumnNotFound', [1054], 'no longer has one of the columns. Add it again'],
  ['DatabaseLocked', [1205, 1213], 'has the table or its rows locked. End the transaction that holds them'],
  ['DatabaseReadOnly', [1036, 1290, 1792, 1836], 'is read-only. Point the Secret at the primary'],
  ['DiskFull', [3, 1021, 1114], 'has a full disk or tablespace. Free some space'],
  ['BrokerRefused', [1040, 1203, 1226], 'has too many connections. Raise its limit, or lower maxReplicas'],
  ['BrokerRefused', [1153], "refused a large message. Raise the server's max_allowed_packet"],
  [
    'BrokerRefused',
    [1451],
    'cannot delete a row that a foreign key refers to. Leave keepFinished out, or cascade the key',
  ],
  ['BrokerRefused', [1461], 'has too many prepared statements. Raise max_prepared_stmt_count'],
  ['BrokerRefused', [1665], 'logs statements, which READ COMMITTED does not allow. Set binlog_format to ROW'],
  ['BrokerUnreachable', [4031], 'closed an idle connection. Drover reconnects by itself'],
  ['TlsFailed', [3159], 'requires TLS. Add ca.crt to the Secret, or use mysqls://'],
];

const OTHER_LOGIN =
  'asks for a kind of login that Drover does not support. Give the user caching_sha2_password or mysql_native_password';

/** The logins that the driver itself gives up, by its code. */
const ABANDONED_LOGINS = new Map([
  [
    'PUBLIC_KEY_RETRIEVAL_NOT_ALLOWED',
    `has not cached this password, and cannot be sent it safely. ${LOGIN_KEY_CURE}`,
  ],
  ['MYSQL_CLEAR_PASSWORD_NOT_ENABLED', OTHER_LOGIN],
  ['AUTH_SWITCH_PLUGIN_ERROR', OTHER_LOGIN],
]);

export function errorNumberOf(error: unknown): number | undefined {
  return error instanceof Error && 'sqlState' in error && 'errno' in error ? Number(error.errno) : undefined;
}

/** Names why a request failed. It quotes nothing that the server said, which can hold a login or a row's data. */
export function mysqlProblem(error: unknown, server: MysqlServer): ProblemError {
  if (error instanceof ProblemError) return error;
  const at = `MySQL at ${addressOf(server)}`;
  const [number, code] = [errorNumberOf(error), String(codeOf(error))];
  const [reason, , explanation] =
    REFUSALS.find(([, codes]) => number !== undefined && codes.includes(number)) ?? [];
  if (reason) return new ProblemError(reason, `${at} ${explanation}.`);
  const abandoned = ABANDONED_LOGINS.get(code);
  if (abandoned) return new ProblemError('LoginRefused', `${at} ${abandoned}.`);
  if (/SSL|TLS|CERT/.test(code) || /certificate/.test(messageOf(error))) {
    return new ProblemError(
      'TlsFailed',
      `TLS with ${at} failed. Check the host name, and ca.crt, tls.crt and tls.key in the Secret.`,
    );
  }
  if (number !== undefined && !/SHUTDOWN|KILLED/.test(code)) {
    return new ProblemError(
      'BrokerRefused',
      `${at} refused a statement with error ${number} (${code}). Check the table's types, constraints and triggers.`,
    );
  }
  return unreachable(at, /^E[A-Z_]+$/.test(code) ? code : 'no answer');
}

export function tooSlow(server: MysqlServer): ProblemError {
  const cure = "Check the network, the server's load, and that the table has Drover's indexes.";
  return new ProblemError(
    'BrokerUnreachable',
    `MySQL at ${addressOf(server)} did not answer in time. ${cure}`,
  );
}
