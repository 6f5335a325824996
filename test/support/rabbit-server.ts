import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { freePort } from './ports.ts';
import { RabbitClient } from './rabbit-client.ts';
import { Server } from './server.ts';

export class RabbitServer extends Server {
  epmdPort;

  static async start({ host = '127.0.0.1', config = '' } = {}) {
    const server = new RabbitServer();
    const [amqp, management, epmd, distribution] = await Promise.all([0, 1, 2, 3].map(freePort));
    server.epmdPort = epmd;
    server.command = ['test/rig/rabbitmq', epmd, distribution];
    server.address = { host, port: amqp, management };
    server.client = new RabbitClient(server.address);
    const settings = `
      listeners.tcp.1 = ${host}:${amqp}
      management.tcp.ip = ${host}
      management.tcp.port = ${management}
      distribution.listener.interface = 127.0.0.1
      loopback_users = none
      ${config}
    `;
    writeFileSync(join(server.folder, 'rabbitmq.conf'), settings.replace(/^ +/gm, ''));
    await server.resume();
    return server;
  }

  async answers() {
    return (await this.client.api('GET', 'overview')) && this.client.channel();
  }

  /** Runs Erlang in the broker, for the settings that have no other handle. */
  async evaluate(expression) {
    const env = {
      ...process.env,
      HOME: this.folder,
      ERL_EPMD_PORT: String(this.epmdPort),
      PATH: `${process.env.RABBITMQ_BIN ?? '/usr/lib/rabbitmq/bin'}:${process.env.PATH}`,
    };
    await promisify(execFile)('rabbitmqctl', ['-n', 'test@localhost', 'eval', expression], { env });
  }
}
