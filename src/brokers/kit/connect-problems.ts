// What the brokers' reasons for a failed connection have in common.
import { ProblemError } from '../../common/problem.ts';

export function isTlsCode(code: unknown): code is string {
  return typeof code === 'string' && /CERT|SSL|TLS|SIGNATURE|EPROTO/.test(code);
}

export function unreachable(
  server: string,
  cause: string,
  toCheck = 'and the address in the Secret',
): ProblemError {
  const cure = `Check that it is running, ${toCheck}.`;
  return new ProblemError('BrokerUnreachable', `Cannot reach ${server} (${cause}). ${cure}`);
}

/** For a broker whose TLS has a port of its own. */
export function tlsProblem(broker: string, code: string): ProblemError {
  return new ProblemError(
    'TlsFailed',
    `TLS with ${broker} failed (${code}). Check the port, the host name, and ca.crt, tls.crt and tls.key in the Secret.`,
  );
}

/** That one server is down says less than why another refuses. */
export function mostSpecific(problems: ProblemError[]): ProblemError | undefined {
  return problems.find(({ reason }) => reason !== 'BrokerUnreachable') ?? problems[0];
}

/** For what no sound broker does. */
export function misbehaves(server: string, fault = 'sent what Drover cannot read'): ProblemError {
  return new ProblemError(
    'BrokerMisbehaves',
    `${server} ${fault}. Check that the Secret names the right server and port, and that server's log.`,
  );
}
