import { onTestFinished } from 'vitest';
import { freePort } from './ports.ts';
import { Server } from './server.ts';

const byKey = (tags) => Object.fromEntries(tags.map(({ key, value }) => [key, value]));

class JaegerServer extends Server {
  client = { close() {} };
  otlpUrl;

  async get(path) {
    const { data }: any = await (await fetch(`http://${this.address}/api/${path}`)).json();
    return data ?? [];
  }

  async answers() {
    await Promise.all([this.get('services'), fetch(this.otlpUrl)]);
    return true;
  }

  /** The spans of a trace, oldest first. */
  async spansOf(traceId) {
    const [{ spans = [], processes = {} } = {}] = await this.get(`traces/${traceId}`);
    return spans
      .toSorted((a, b) => a.startTime - b.startTime)
      .map(({ spanID, operationName, processID, references, tags }) => ({
        id: spanID,
        name: operationName,
        service: processes[processID].serviceName,
        parent: references.find(({ refType }) => refType === 'CHILD_OF')?.spanID,
        tags: byKey(tags),
      }));
  }
}

/** A real Jaeger until the test ends. */
export async function startJaeger() {
  const [server, otlpPort, queryPort] = [new JaegerServer(), await freePort(), await freePort()];
  server.command = ['test/rig/jaeger', otlpPort, queryPort, await freePort()];
  server.address = `127.0.0.1:${queryPort}`;
  server.otlpUrl = `http://127.0.0.1:${otlpPort}`;
  onTestFinished(() => server.remove());
  await server.resume();
  return server;
}
