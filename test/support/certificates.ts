import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll } from 'vitest';

/** Two CAs, and from the first a certificate for the server and one for the user "client". */
export function makeCertificates({ serverName = 'DNS:localhost', removeAfter = afterAll }: any = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'drover-certificates-'));
  removeAfter(() => rmSync(folder, { recursive: true }));
  function issue(name, ...more) {
    const key = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-keyout', `${name}.key`];
    execFileSync(
      'openssl',
      ['req', '-x509', ...key, '-out', `${name}.crt`, '-subj', `/CN=${name}`, '-days', '2', ...more],
      { cwd: folder, stdio: 'pipe' },
    );
  }
  const signed = ['-CA', 'ca.crt', '-CAkey', 'ca.key', '-addext', 'basicConstraints=CA:FALSE'];
  issue('ca');
  issue('other-ca');
  issue('server', ...signed, '-addext', `subjectAltName=${serverName}`);
  issue('client', ...signed);
  const pem = (name) => readFileSync(join(folder, name), 'utf8');
  return {
    folder,
    pem,
    secret: { 'ca.crt': pem('ca.crt'), 'tls.crt': pem('client.crt'), 'tls.key': pem('client.key') },
  };
}
