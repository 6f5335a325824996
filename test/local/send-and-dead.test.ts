import { describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { range, until } from '../support/basics.ts';
import { brokerOf, consumerOn } from '../support/broker.ts';
import { drover, DROVER, jsonOf, onTerminal, projectOn, start, startDrover } from '../support/command.ts';
import { createTopic } from '../support/kafka.ts';
import { createStream, natsForFile } from '../support/nats.ts';
import { QUORUM, rabbit } from '../support/rabbit.ts';
import { scratch } from '../support/scratch.ts';
import { IS_FULL, sized } from '../support/size.ts';
import { createTable, mysql, newSqlite } from '../support/sql.ts';

const nats = await natsForFile();

async function rabbitQueue(deadQueueArguments?) {
  const queue = await rabbit.createQueue();
  if (deadQueueArguments) await rabbit.createQueue({ arguments: deadQueueArguments }, `${queue}.dead`);
  return { settings: { source: { rabbitmq: { secretName: 'broker', queue } }, secret: { url: rabbit.url } } };
}

const SOURCES = {
  RabbitMQ: () => rabbitQueue(),
  'RabbitMQ, with a delivery limit on dead letters': () => rabbitQueue({ ...QUORUM, 'x-delivery-limit': 1 }),
  Kafka: () => createTopic(),
  NATS: () => createStream(nats),
  MySQL: () => createTable(mysql),
  SQLite: () => createTable(newSqlite()),
};

/** A group's files, and a consumer that gives up on each message or else keeps it, as the test says. */
async function setUp(create) {
  const { settings } = await create();
  const { folder } = projectOn(settings);
  const broker = await brokerOf(settings.source, settings.secret);
  const textOf = ({ message }) => message.body.toString();

  async function consume(isEnough, settle) {
    const { consumer, got } = await consumerOn(broker, 200);
    for (let settled = 0; settled < got.length || !isEnough(got);) {
      await until(() => got.length > settled);
      const fresh = got.slice(settled);
      settled += fresh.length;
      await Promise.all(fresh.map(settle));
    }
    await consumer.close();
    return got;
  }
  const dead = (...args) => ['dead', args[0], folder, ...args.slice(1)];
  return {
    folder,
    dead,
    consume,
    textOf,
    bodies: async (...filters) =>
      (await jsonOf(dead('list', ...filters))).items.map(({ body }) => body).toSorted(),
    take: (count) =>
      consume(
        (got) => got.length >= count,
        (delivery) => delivery.acknowledge(),
      ),
    bury: async (lines, flags: string[] = []) => {
      await jsonOf(['send', folder, ...flags], { input: Array.isArray(lines) ? lines.join('\n') : lines });
      const info = (text) => ({
        reason: text.startsWith('old') ? 'expired' : 'permanent-error',
        error: `Failed on ${text.slice(0, 3).replace(/\W/g, '')}`,
        counts: { failures: 3, crashes: 0 },
        group: text.startsWith('theirs') ? 'default/other' : 'default/jobs',
      });
      const count = Array.isArray(lines) ? lines.length : 1;
      return consume(
        (got) => got.length >= count,
        (delivery) => delivery.deadLetter(info(textOf(delivery))),
      );
    },
  };
}

// These start many commands. CI runs them where a look has to move the letters, and where it does not.
const MOVING_AND_NOT = ['RabbitMQ, with a delivery limit on dead letters', 'SQLite'];

describe.each(sized({ short: MOVING_AND_NOT, full: Object.keys(SOURCES) }))('%s', (name) => {
  const create = SOURCES[name];

  test('a message is sent, dies, is shown, and is retried with all that it had', async () => {
    const { folder, dead, bury, take, bodies } = await setUp(create);
    expect(await drover(dead('list'))).toMatchObject({
      code: 0,
      stdout: '',
      stderr: 'No dead letters found.\n',
    });
    const body = Buffer.from(range(256));
    const flags = [
      '--whole',
      '--key',
      'ada',
      '-H',
      'tenant=a=b',
      '--task',
      'mail',
      '--content-type',
      'image/png',
    ];
    const [{ message }] = await bury(body, flags);
    const fields = {
      key: 'ada',
      contentType: 'image/png',
      headers: { tenant: 'a=b', 'drover-task': 'mail' },
    };
    expect(message).toMatchObject({ body, ...fields });

    const { items } = await jsonOf(dead('list'));
    expect(items).toMatchObject([
      {
        ...fields,
        id: message.id,
        reason: 'permanent-error',
        attempts: 3,
        bytes: 256,
        body: { base64: body.toString('base64') },
      },
    ]);
    expect((await drover(dead('show', message.id, '--raw'))).bytes).toEqual(body);
    expect(await jsonOf(['status', folder])).toMatchObject({
      waiting: 0,
      deadLetters: 1,
      verdict: { reason: 'NotRunning' },
    });

    expect(await drover(dead('retry', message.id))).toMatchObject({
      code: 0,
      stdout: 'Retried 1 dead letter.\n',
    });
    const [again] = await take(1);
    expect(again).toMatchObject({
      message: { id: message.id, body, ...fields },
      counts: { failures: 0, crashes: 0 },
    });
    expect(again.message.headers).not.toHaveProperty('drover-reason');
    expect(await bodies()).toEqual([]);
  });

  // In CI, the contract and the tests below have SQLite's part in the rest.
  if (name === 'SQLite' && !IS_FULL) return;

  test('filters take only what they name, and looking uses nothing up', async () => {
    const { dead, bury, take, bodies, textOf } = await setUp(create);
    await bury(['one', 'old one', 'theirs', 'two', 'old two', 'three']);
    expect(await bodies('--reason', 'expired')).toEqual(['old one', 'old two']);
    expect(await bodies('--body', 'two', '--error', 'on old', '--since', '1h')).toEqual(['old two']);
    expect(await bodies('--older-than', '1h')).toEqual([]);
    expect(await bodies('--limit', '2')).toHaveLength(2);
    expect(await drover(dead('purge', '--reason', 'expired', '--yes'))).toMatchObject({
      stdout: 'Purged 2 dead letters.\n',
    });
    expect(await jsonOf(dead('retry', '--body', 'two'))).toEqual({ retried: 1 });
    expect((await take(1)).map(textOf)).toEqual(['two']);
    expect(await bodies('--any-group')).toEqual(['one', 'theirs', 'three']);
    expect(await drover(dead('purge', '--yes'))).toMatchObject({
      stdout: 'Purged 2 dead letters.\n',
      stderr: expect.stringContaining('1 dead letter of others'),
    });
    expect(await bodies('--any-group')).toEqual(['theirs']);
  });

  test('a retry that is killed loses nothing', async () => {
    const { dead, bury, consume, bodies, textOf } = await setUp(create);
    const texts = range(700).map((number) => `${number} ${'x'.repeat(4000)}`);
    await bury(texts);
    const first = startDrover(dead('retry'));
    const back = new Set();
    const consuming = consume(
      () => back.size === texts.length,
      (delivery) => back.add(textOf(delivery)) && delivery.acknowledge(),
    );
    await until(() => back.size > 0);
    first.child.kill('SIGKILL');
    await first.ended;
    // The broker takes a moment to give back what the dead connection held.
    await until(async () => (await jsonOf(dead('retry'))).retried === 0 && back.size === texts.length);
    await consuming;
    expect(back).toEqual(new Set(texts));
    expect(await bodies()).toEqual([]);
  });
});

test('RabbitMQ: what another program has put in a named queue is passed over, and keeps its key through looks', async () => {
  const name = await rabbit.createQueue({ arguments: QUORUM });
  await (await rabbit.channel()).bindQueue(name, 'amq.direct', `${name}.billing`);
  await rabbit.publishTo('amq.direct', `${name}.billing`, ['theirs']);
  const { folder } = projectOn((await rabbitQueue()).settings, { deadLetter: { name } });
  for (const _ of range(2)) expect(await jsonOf(['dead', 'purge', folder, '--yes'])).toEqual({ purged: 0 });
  expect((await jsonOf(['dead', 'list', folder, '--any-group'])).items).toMatchObject([
    { body: 'theirs', key: `${name}.billing` },
  ]);
});

describe('on any source', () => {
  test('a body cannot reach the terminal as escapes, and reads back whole from JSON and YAML', async () => {
    const { dead, bury } = await setUp(SOURCES.SQLite);
    const text = 'a\x1b]0;owned\x07\x1b[2J\x9b31m\x7f\u202eb\rc\nid: 9';
    await bury(text, ['--whole', '--key', 'k\x1b[1m', '-H', 'h=\x1b[1m']);
    for (const args of [['list'], ['show'], ['show', '-o', 'json'], ['list', '-o', 'yaml']]) {
      const { stdout } = await drover(dead(...args));
      expect(stdout).toContain('owned');
      expect(stdout.replaceAll('\n', '')).not.toMatch(/[\p{Cc}\p{Bidi_Control}]/u);
      if (args.includes('-o')) expect(parse(stdout).items[0].body).toBe(text);
    }
    expect(await onTerminal(dead('show', '--raw')).ended).toMatchObject({
      code: 1,
      stdout: expect.stringContaining('Redirect'),
    });
  });

  test('purge asks first, and spares what dies while it waits for the answer', async () => {
    const { dead, bury, bodies } = await setUp(SOURCES.SQLite);
    await bury(['one', 'two']);
    expect(await drover(dead('purge'), { input: 'y\n' })).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('Add --yes'),
    });
    for (const keys of ['\n', '\x03', '\x04']) {
      const refusing = onTerminal(dead('purge'));
      await refusing.shows(/Delete 2 dead letters of default\/jobs for good\?/);
      refusing.type(keys);
      expect((await refusing.ended).code).toBe(keys === '\x03' ? 130 : 1);
    }
    const agreeing = onTerminal(dead('purge'));
    await agreeing.shows(/Delete 2 dead letters/);
    await bury(['three']);
    agreeing.type('y\n');
    expect((await agreeing.ended).code).toBe(0);
    expect(await bodies()).toEqual(['three']);
  });

  test('an id that is not there is an error, and a reader that leaves is none', async () => {
    const { folder, dead, bury } = await setUp(SOURCES.SQLite);
    await bury(range(300).map((number) => `${number} ${'x'.repeat(2000)}`));
    expect(await drover(dead('show', '7000'))).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('has the id 7000'),
    });
    const line = 'set -o pipefail; "$0" "$1" dead show "$2" | head -1';
    expect(await start('bash', ['-c', line, process.execPath, DROVER, folder]).ended).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/^id: +1\n$/),
      stderr: '',
    });
  });

  test('letters are counted by error, and a group is a filter', async () => {
    const { dead, bury, bodies } = await setUp(SOURCES.SQLite);
    await bury(['17', '2', 'ada', '305']);
    const { items } = await jsonOf(dead('list', '--by-error'));
    const times = { firstAt: expect.stringMatching(/Z$/), lastAt: expect.stringMatching(/Z$/) };
    expect(items).toMatchObject([
      { pattern: 'Failed on *', count: 3, ...times },
      { pattern: 'Failed on ada', count: 1, example: { id: '3', error: 'Failed on ada' } },
    ]);
    expect((await drover(dead('list', '--by-error'))).stdout).toMatch(
      new RegExp(`^ERROR GROUP +COUNT.*\\n${items[0].id} +3 .* Failed on \\*\\n`),
    );
    expect(await jsonOf(dead('purge', '--yes', '--error-group', items[0].id))).toEqual({ purged: 3 });
    expect(await bodies()).toEqual(['ada']);
  });

  test('show takes the start of an id, unless that is an id itself or the start of several', async () => {
    const { dead, bury } = await setUp(SOURCES.SQLite);
    await bury(range(31).map((number) => `m${number + 1}`));
    await jsonOf(dead('purge', '--yes', '2', '3', '31'));
    const [found, ambiguous, purge] = await Promise.all([
      jsonOf(dead('show', '1', '3')),
      drover(dead('show', '2')),
      drover(dead('purge', '--yes', '3')),
    ]);
    expect(found.items.map(({ body }) => body)).toEqual(['m1', 'm30']);
    expect(ambiguous).toMatchObject({
      code: 1,
      stdout: '',
      stderr: expect.stringMatching(/start with 2: 2\d, 2\d/),
    });
    expect(purge).toMatchObject({ code: 1, stdout: 'Purged 0 dead letters.\n' });
  });

  test('send takes arguments, a file and a slow pipe, in order', async () => {
    const { folder, take, textOf } = await setUp(SOURCES.SQLite);
    const files = scratch({ 'lines.txt': Buffer.from('\uFEFFthree\r\n\r\nföur\r\n', 'utf16le') });
    expect((await drover(['-f', folder, 'send', 'jobs', 'one', '{"two": 2}'])).stdout).toMatch(
      /^Sent 2 messages to SQLite table/,
    );
    await jsonOf(['send', '-f', folder, '--from-file', `${files}/lines.txt`]);
    const piped = startDrover(['send', folder]);
    piped.child.stdin.write('five\nsi');
    const got = await take(5);
    expect(got.map(textOf)).toEqual(['one', '{"two": 2}', 'three', 'föur', 'five']);
    expect(got[1].message.contentType).toBe('application/json');
    piped.child.kill('SIGINT');
    expect(await piped.ended).toMatchObject({
      code: 130,
      stderr: 'Sent 1 message. To go on, start from line 2.\n',
    });
  });

  test('send shows its progress on a terminal', async () => {
    const { folder } = await setUp(SOURCES.SQLite);
    await start('mkfifo', [`${folder}/pipe`]).ended;
    const writer = start('sh', ['-c', 'cat >"$0"', `${folder}/pipe`]);
    const sending = onTerminal(['send', folder, '--from-file', `${folder}/pipe`]);
    writer.child.stdin.write('a\nb\n');
    await sending.shows(/Sent 2\r/);
    writer.child.stdin.end('c');
    expect(await sending.ended).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('Sent 3 messages'),
    });
  });

  test('a refusal names its cause, and no login', async () => {
    const source = { rabbitmq: { secretName: 'broker', queue: 'missing' } };
    const sendWith = (url) => drover(['send', projectOn({ source, secret: { url } }).folder, 'hi']);
    expect(await sendWith(rabbit.url)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('"missing"'),
    });
    expect(await sendWith(rabbit.url.replace(':guest', ':hunter2'))).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/^(?!.*hunter2).*login/),
    });
  });
});
