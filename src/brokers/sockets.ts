// The client libraries offer no handle on their sockets. This finds them.
import { AsyncLocalStorage } from 'node:async_hooks';
import { subscribe } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';

type Finder = (socket: Socket) => void;

const finder = new AsyncLocalStorage<Finder>();
subscribe('net.client.socket', (event) => finder.getStore()?.((event as { socket: Socket }).socket));

/** Calls `found` with each socket that `work` opens, now or later. */
export function findingSockets<T>(found: Finder, work: () => T): T {
  return finder.run(found, work);
}

// Node announces no socket that puts TLS on top of another, as the clients of NATS and MySQL do.
const upgradeFinders = new WeakMap<object, Finder>();
const tls = process.getBuiltinModule('node:tls');
tls.connect = new Proxy(tls.connect, {
  apply(connect, self, args: [{ socket?: object }]): Socket {
    const secure = Reflect.apply(connect, self, args) as Socket;
    if (args[0].socket) upgradeFinders.get(args[0].socket)?.(secure);
    return secure;
  },
});

/** Calls `found` with the TLS socket that takes over from `plain`, if one does. */
export function findUpgrade(plain: Socket, found: Finder): void {
  upgradeFinders.set(plain, found);
}

/** Sends all that is written in one tick with one system call, for a library that writes frame by frame. */
export function gatherWrites(socket: Socket): void {
  const write = socket.write.bind(socket) as (...args: unknown[]) => boolean;
  socket.write = (...args: unknown[]): boolean => {
    if (socket.writableCorked === 0) {
      socket.cork();
      process.nextTick(() => socket.uncork());
    }
    return write(...args);
  };
}
