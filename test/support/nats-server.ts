import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { freePort } from './ports.ts';
import { NatsClient } from './nats-client.ts';
import { Server } from './server.ts';

export class NatsServer extends Server {
  url;

  /** `config` is added to nats.conf, and `login` to the options of `client`. */
  static async start({
    host = '127.0.0.1',
    config = '',
    login = {},
    jetstream = true,
    maxPayload = '20MB',
  } = {}) {
    const server = new NatsServer();
    server.command = ['test/rig/nats'];
    server.address = { host, port: await freePort() };
    server.url = `nats://${host}:${server.address.port}`;
    server.client = new NatsClient(server.address, login);
    const settings = [
      `listen: "${host}:${server.address.port}"`,
      `max_payload: ${maxPayload}`,
      jetstream ? 'jetstream { store_dir: "data" }' : '',
      config,
    ];
    writeFileSync(join(server.folder, 'nats.conf'), settings.join('\n'));
    await server.resume();
    return server;
  }

  async answers() {
    await (await this.client.connection()).flush();
    return true;
  }

  async kill() {
    await super.kill();
    await this.client.close();
  }
}
