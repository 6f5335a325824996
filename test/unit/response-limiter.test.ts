// The limiter with a client that it knows nothing of. faulty-servers.test.ts has the real client libraries.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { connect as connectTls, TLSSocket } from 'node:tls';
import { describe, expect, onTestFinished, test } from 'vitest';
import { ResponseLimiter } from '../../src/brokers/kit/response-limiter.ts';
import { makeCertificates } from '../support/certificates.ts';

const KIB = 1024;
const { pem } = makeCertificates();
const trust = { ca: pem('ca.crt'), servername: 'localhost' };

const CLIENTS = {
  'plain text': async (port) => connect(port, '127.0.0.1'),
  'TLS from the start': async (port) => connectTls(port, '127.0.0.1', trust),
  async 'TLS on top of a plain socket'(port) {
    const socket = connect(port, '127.0.0.1');
    await once(socket, 'connect');
    return connectTls({ ...trust, socket });
  },
};

describe.each(Object.entries(CLIENTS))('%s', (kind, open) => {
  /** The server answers a number with that many bytes. */
  async function setUp() {
    const server = createServer((plain) => {
      const keys = { isServer: true, cert: pem('server.crt'), key: pem('server.key') };
      const socket = kind === 'plain text' ? plain : new TLSSocket(plain, keys);
      socket.on('error', () => {}).on('data', (size) => socket.write(Buffer.alloc(Number(size))));
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const limiter = new ResponseLimiter('The server', 256 * KIB);
    onTestFinished(() => {
      limiter.hangUp();
      server.close();
    });
    const socket = (await limiter.watch(() => open((server.address() as any).port))).on('error', () => {});
    function ask(size) {
      const { promise, resolve } = Promise.withResolvers();
      let received = 0;
      socket.on('data', ({ length }) => (received += length) === size && resolve(size)).write(String(size));
      return limiter.answer(promise);
    }
    return { socket, ask };
  }

  test('each answer has the allowance, and a larger one ends the connection', async () => {
    const { socket, ask } = await setUp();
    for (const size of [1, 200 * KIB, 200 * KIB]) expect(await ask(size)).toBe(size);
    await expect(ask(300 * KIB)).rejects.toThrow(/sent more than Drover takes/);
    await expect.poll(() => socket.destroyed).toBe(true);
  });

  test('a greeting has less', async () => {
    await expect((await setUp()).ask(100 * KIB)).rejects.toThrow(/sent more than Drover takes/);
  });

  test('a parser that throws fails the answer, and not the process', async () => {
    const { socket, ask } = await setUp();
    socket.on('data', () => {
      throw new RangeError('Out of bounds');
    });
    await expect(ask(1)).rejects.toThrow(/sent what Drover cannot read/);
  });
});
