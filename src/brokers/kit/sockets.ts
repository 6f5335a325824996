// The client libraries offer no handle on their sockets. This finds them.
import { AsyncLocalStorage } from 'node:async_hooks';
import { subscribe } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';

type Finder = (socket: Socket) => void;

const finder = new AsyncLocalStorage<Finder>();
subscribe('net.client.socket', (event) => finder.getStore()?.((event as { socket: Socket }).socket));

/** Calls `found` with each socket that `work` opens, now or later. */
export function findingSockets<T>(found: Finder, work: () => T): T {
  const outer = finder.getStore();
  return finder.run((socket) => [outer, found].forEach((call) => call?.(socket)), work);
}

/** Sends all that is written until `later` with one system call, for a library that writes frame by frame. */
export function gatherWrites(
  socket: Socket,
  later = (send: () => void): unknown => process.nextTick(send),
): void {
  const write = socket.write.bind(socket) as (...args: unknown[]) => boolean;
  socket.write = (...args: unknown[]): boolean => {
    if (socket.writableCorked === 0) {
      socket.cork();
      later(() => socket.uncork());
    }
    return write(...args);
  };
}
