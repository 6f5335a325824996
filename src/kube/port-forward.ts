// HTTP to a pod by way of the API server and the kubelet, as with `kubectl port-forward`. The connection
// begins on the pod's own loopback interface, which neither a NetworkPolicy nor a mesh filters.
import type { EventEmitter } from 'node:events';
import { Agent } from 'node:http';
import { Duplex, PassThrough, Writable } from 'node:stream';
import type { KubeConfig } from '@kubernetes/client-node';
import { KIB } from '../common/bytes.ts';
import { valueAt } from '../common/objects.ts';
import type { Login } from './login.ts';
import type { Ref } from './resources.ts';

/** The library cannot hold back a pod that sends without end. */
const MAX_ANSWER_BYTES = 64 * KIB;
/** A connection closes by itself this long after its last request. */
const IDLE_MS = 10_000;

type WebSocket = EventEmitter & { terminate(): void };

/** It keeps one connection open, so that the API server sees one request however often the pod is asked. */
export class PortForwardAgent extends Agent {
  private readonly connect: () => Duplex;

  constructor(config: Login, pod: Ref, port: number) {
    super({ keepAlive: true, maxSockets: 1 });
    this.connect = () => new ForwardedSocket(config, pod, port);
  }

  override createConnection(): Duplex {
    return this.connect();
  }

  // The inherited one calls methods that only a TCP socket has.
  override keepSocketAlive(): boolean {
    return true;
  }
}

class ForwardedSocket extends Duplex {
  private readonly toPod = new PassThrough();
  private readonly idle = setTimeout(() => this.destroy(), IDLE_MS).unref();
  private answerBytes = 0;

  constructor(config: Login, { namespace, name }: Ref, port: number) {
    super();
    const fromPod = sink((chunk) => this.receive(chunk));
    const errors = sink((chunk) => this.destroy(new Error(chunk.toString())));
    const opening = import('./library.ts').then(({ PortForward }) =>
      new PortForward(config as KubeConfig).portForward(namespace, name, [port], fromPod, errors, this.toPod),
    );
    opening.then(
      (opened) => this.attach(opened as WebSocket),
      (event: unknown) => this.destroy(new Error(String(valueAt(event, ['message'])))),
    );
  }

  /** An agent calls this on each socket that it uses again. */
  ref(): void {}

  override _read(): void {}

  override _write(chunk: Buffer, _: unknown, done: () => void): void {
    this.answerBytes = 0;
    this.idle.refresh();
    this.toPod.write(chunk, done);
  }

  private attach(webSocket: WebSocket): void {
    if (this.destroyed) return webSocket.terminate();
    this.once('close', () => webSocket.terminate());
    webSocket.once('close', () => this.destroy());
  }

  private receive(chunk: Buffer): void {
    this.answerBytes += chunk.length;
    if (this.answerBytes > MAX_ANSWER_BYTES) this.destroy();
    else this.push(chunk);
  }
}

/** Each channel begins with an empty chunk. */
function sink(take: (chunk: Buffer) => void): Writable {
  return new Writable({
    write(chunk: Buffer, _, done): void {
      if (chunk.length > 0) take(chunk);
      done();
    },
  });
}
