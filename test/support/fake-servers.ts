// Servers that speak just enough of each protocol for a monitor. Each reports a depth of 7 until a test sets `fault`.
import { once } from 'node:events';
import { createServer, type AddressInfo, type Socket } from 'node:net';
import { TLSSocket } from 'node:tls';
import amqp from '../../node_modules/amqplib/lib/defs.js';
import { onTestFinished } from 'vitest';

export const DEPTH = 7;

const bytes = (...parts) =>
  Buffer.concat(
    parts.flat(Infinity).map((part) => (typeof part === 'number' ? Buffer.of(part) : Buffer.from(part))),
  );

/** Writes `chunk` until the other end hangs up. */
export function flood(socket: Socket, chunk: Buffer | string) {
  const more = () => socket.writable && socket.write(chunk, (error) => error || setImmediate(more));
  more();
}

/** Hands each whole message to `take`. `sizeOf` gives the length of the first, or 0 while that is unknown. */
function split(socket: Socket, sizeOf, take) {
  let rest = Buffer.alloc(0);
  socket.on('data', (chunk: Buffer) => {
    rest = Buffer.concat([rest, chunk]);
    for (let size; (size = sizeOf(rest)) > 0 && size <= rest.length;) {
      const message = rest.subarray(0, size);
      rest = rest.subarray(size);
      take(message);
    }
  });
}

/** `fault(step, context)` is asked before each answer, and gives true if it has answered instead. */
async function listen(serve, describe) {
  const sockets = new Set<Socket>();
  const server = createServer({ noDelay: true }, (socket) => {
    sockets.add(socket.on('error', () => {}).on('close', () => sockets.delete(socket)));
    fake.accepted++;
    const isTaken = (step, context) => fake.fault?.(step, context);
    if (!isTaken('accept', { socket })) serve(socket, isTaken, fake);
  });
  await once(server.listen({ port: 0, host: '127.0.0.1', backlog: 2048 }), 'listening');
  const { port } = server.address() as AddressInfo;
  const fake = { port, sockets, accepted: 0, fault: undefined as any, ...describe(`127.0.0.1:${port}`) };
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  return fake;
}

const secured = (socket, tls) => new TLSSocket(socket, { isServer: true, ...tls }).on('error', () => {});

export const amqpMethod = (name, channel, fields = {}) => amqp.encodeMethod(amqp[name], channel, fields);

export const fakeRabbit = () =>
  listen(
    (socket, isTaken) => {
      const sizeOf = (rest) => (rest.length < 8 ? 0 : rest[0] === 0x41 ? 8 : rest.readUInt32BE(3) + 8);
      split(socket, sizeOf, (frame) => {
        const channel = frame[0] === 1 ? frame.readUInt16BE(1) : 0;
        const send = (name, fields?) => socket.write(amqpMethod(name, channel, fields));
        if (frame[0] === 0x41)
          return send('ConnectionStart', {
            serverProperties: {},
            mechanisms: Buffer.from('PLAIN'),
            locales: Buffer.from('en_US'),
          });
        const id = frame[0] === 1 && frame.readUInt32BE(7);
        if (id === amqp.ConnectionStartOk)
          send('ConnectionTune', { channelMax: 2047, frameMax: 131_072, heartbeat: 60 });
        if (id === amqp.ConnectionOpen) send('ConnectionOpenOk');
        if (id === amqp.ConnectionClose) send('ConnectionCloseOk');
        if (id === amqp.ChannelOpen) send('ChannelOpenOk', { channelId: Buffer.alloc(0) });
        if (id === amqp.ChannelClose) send('ChannelCloseOk');
        if (id === amqp.QueueDeclare && !isTaken('depth', { socket, channel }))
          send('QueueDeclareOk', { queue: 'mail', messageCount: DEPTH, consumerCount: 0 });
      });
    },
    (at) => ({ source: { rabbitmq: { queue: 'mail' } }, secret: { url: `amqp://${at}` } }),
  );

export const fakeNats = (tls?) =>
  listen(
    (plain, isTaken) => {
      plain.write(
        `INFO ${JSON.stringify({ version: '2.10.0', headers: true, max_payload: 2 ** 26, tls_required: !!tls })}\r\n`,
      );
      const socket = tls ? secured(plain, tls) : plain;
      split(
        socket,
        (rest) => rest.indexOf('\n') + 1,
        (line) => {
          const [verb, subject = '', inbox] = line.toString().trim().split(' ');
          if (verb === 'PING' && !isTaken('login', { socket })) socket.write('PONG\r\n');
          if (verb !== 'PUB') return;
          function reply(answer) {
            const text = typeof answer === 'string' ? answer : JSON.stringify(answer);
            socket.write(`MSG ${inbox} 1 ${text.length}\r\n${text}\r\n`);
          }
          const [step, answer] = natsAnswer(subject);
          if (!isTaken(step, { socket, reply, answer })) reply(answer);
        },
      );
    },
    (at) => ({ source: { nats: { stream: 'MAIL', consumer: 'mailer' } }, secret: { url: `nats://${at}` } }),
  );

function natsAnswer(subject): [string, object] {
  const missing = { error: { code: 404, err_code: 10_059, description: 'not found' } };
  if (subject === '$JS.API.STREAM.INFO.MAIL') return ['stream', { config: { name: 'MAIL' }, state: {} }];
  if (subject.endsWith('.MAIL.mailer'))
    return ['depth', { config: {}, num_pending: DEPTH, num_ack_pending: 0 }];
  if (subject.includes('.STREAM.INFO.')) return [subject.includes('delay') ? 'delays' : 'dead', missing];
  return [subject.includes('.MSG.GET.') ? 'head' : 'lane', missing];
}

const int = (size) => (value) => {
  const buffer = Buffer.alloc(8);
  buffer.writeBigInt64BE(BigInt(value));
  return buffer.subarray(8 - size);
};
const [i16, i32, i64] = [2, 4, 8].map(int);
const text = (value) => [i16(Buffer.byteLength(value)), value];
const list = (items) => [i32(items.length), items];
export const kafka = { i16, i32, i64, text, list, bytes };

const KAFKA_STEPS = {
  1: 'fetch',
  2: 'depth',
  3: 'metadata',
  9: 'commits',
  10: 'coordinator',
  17: 'mechanisms',
  18: 'versions',
  36: 'login',
};

/** Its one topic has `fake.partitions` partitions, all led by itself. */
export const fakeKafka = () =>
  listen(
    (socket, isTaken, fake) =>
      split(
        socket,
        (rest) => (rest.length < 4 ? 0 : rest.readInt32BE(0) + 4),
        (request) => {
          function reply(...parts) {
            const body = bytes(request.subarray(8, 12), parts);
            socket.write(bytes(i32(body.length), body));
          }
          const each = (fields) =>
            list([
              [text('mail'), list(Array.from({ length: fake.partitions }, (_, index) => fields(i32(index))))],
            ]);
          const self = [i32(1), text('127.0.0.1'), i32(fake.port)];
          const answers = {
            versions: () => [
              i16(0),
              list(
                Object.keys(KAFKA_STEPS).map((key) => [
                  i16(key),
                  i16(0),
                  i16(key === '3' ? (fake.metadataVersion ?? 6) : key === '17' || key === '36' ? 1 : 10),
                ]),
              ),
              i32(0),
            ],
            mechanisms: () => [i16(0), list([text('SCRAM-SHA-256')])],
            metadata: () => [
              i32(0),
              list([[self, i16(-1)]]),
              text('cluster'),
              i32(1),
              list([
                [
                  i16(0),
                  text('mail'),
                  0,
                  list(
                    Array.from({ length: fake.partitions }, (_, index) => [
                      i16(0),
                      i32(index),
                      i32(1),
                      list([]),
                      list([]),
                      list([]),
                    ]),
                  ),
                ],
              ]),
            ],
            coordinator: () => [i32(0), i16(0), i16(-1), self],
            commits: (metadata = '') => [
              i32(0),
              each((index) => [index, i64(metadata ? 0 : -1), text(metadata), i16(0)]),
              i16(0),
            ],
            depth: (offset = request.readInt32BE(request.length - 4) === -2 ? 0 : DEPTH) => [
              i32(0),
              each((index) => [index, i16(0), i64(-1), i64(offset)]),
            ],
            fetch: (batches = Buffer.alloc(0)) => [
              i32(0),
              i16(0),
              i32(0),
              each((index) => [
                index,
                i16(0),
                i64(0),
                i64(0),
                i64(0),
                list([]),
                i32(batches.length),
                batches,
              ]),
            ],
          };
          const step = KAFKA_STEPS[request.readInt16BE(4)];
          if (!isTaken(step, { socket, request, reply, answer: answers[step] })) reply(answers[step]());
        },
      ),
    (at) => ({
      partitions: 1,
      source: { kafka: { topics: ['mail'], group: 'mailer' } },
      secret: { url: at },
    }),
  );

const coded = (value) => (value === null ? [0xfb] : [Buffer.byteLength(value), value]);
export const mysql = {
  OK: bytes(0, 0, 0, 2, 0, 0, 0),
  EOF: bytes(0xfe, 0, 0, 2, 0),
  bytes,
  column: (name) =>
    bytes(['def', '', '', '', name, name].map(coded), 12, 45, 0, 255, 0, 0, 0, 0xfd, 0, 0, 0, 0, 0),
  row: (values) => bytes(0, Buffer.alloc((values.length + 9) >> 3), values.map(coded)),
  table: (names, rows) => [
    bytes(names.length),
    ...names.map(mysql.column),
    mysql.EOF,
    ...rows.map(mysql.row),
    mysql.EOF,
  ],
  packet: (payload, sequence = 0) =>
    bytes(payload.length & 255, (payload.length >> 8) & 255, payload.length >> 16, sequence & 255, payload),
};

const COLUMNS =
  'id body drover_state drover_due_at drover_lease drover_attempts drover_crashes drover_error drover_reason drover_first_at drover_group'.split(
    ' ',
  );

export const fakeMysql = (tls?) =>
  listen(
    (plain, isTaken) => {
      const flags = [0x0f, tls ? 0xaa : 0xa2];
      plain.write(
        mysql.packet(
          bytes(
            10,
            '8.0.0\0',
            1,
            0,
            0,
            0,
            '12345678\0',
            flags,
            45,
            2,
            0,
            0x08,
            0,
            21,
            Buffer.alloc(10),
            '123456789012\0mysql_native_password\0',
          ),
        ),
      );
      const statements: string[] = [];
      const serve = (socket) =>
        split(
          socket,
          (rest) => (rest.length < 4 ? 0 : rest.readUIntLE(0, 3) + 4),
          (packet) => {
            const reply = (...payloads) =>
              socket.write(
                bytes(payloads.map((payload, index) => mysql.packet(payload, packet[3] + 1 + index))),
              );
            const answer = (step, ...payloads) =>
              isTaken(step, { socket, reply, packet }) || reply(...payloads);
            if (packet[3] > 0) return answer('login', mysql.OK);
            if (packet[4] === 1) return socket.end();
            if (packet[4] === 3) return answer('setup', mysql.OK);
            if (packet[4] === 22) {
              const statement = packet.toString('utf8', 5);
              const parameters = statement
                .split('?')
                .slice(1)
                .map(() => mysql.column('?'));
              const header = bytes(
                0,
                statements.push(statement),
                0,
                0,
                0,
                0,
                0,
                parameters.length,
                0,
                0,
                0,
                0,
              );
              return reply(header, ...parameters, ...(parameters.length > 0 ? [mysql.EOF] : []));
            }
            if (packet[4] !== 23) return;
            const statement = statements[packet[5] - 1];
            if (statement.includes('.TABLES')) reply(...mysql.table(['remark', 'engine'], [['', 'InnoDB']]));
            else if (statement.includes('.COLUMNS'))
              reply(
                ...mysql.table(
                  ['name', 'type'],
                  COLUMNS.map((name) => [name, name.endsWith('_at') ? 'datetime' : 'bigint']),
                ),
              );
            else if (statement.includes('.STATISTICS'))
              reply(...mysql.table(['INDEX_NAME', 'NON_UNIQUE', 'COLUMN_NAME'], [['PRIMARY', '0', 'id']]));
            else if (statement.includes('AS total'))
              answer('depth', ...mysql.table(['total'], [[String(DEPTH)]]));
            else reply(mysql.OK);
          },
        );
      if (!tls) return serve(plain);
      // The request for TLS has 36 bytes, and the handshake may follow in the same chunk.
      const upgrade = () => (plain.read(36) ? serve(secured(plain, tls)) : plain.once('readable', upgrade));
      upgrade();
    },
    (at) => ({ source: { mysql: { table: 'jobs' } }, secret: { url: `mysql://user:password@${at}/app` } }),
  );
