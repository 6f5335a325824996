import { ProblemError } from '../../common/problem.ts';
import type { SendRequest } from '../contract.ts';
import { HEADER } from '../kit/history.ts';
import { PARENT_HEADER } from '../parent.ts';
import { asArguments, fieldsOf, outgoingFields, type Entry, type Field } from './entries.ts';
import type { Layout } from './layout.ts';
import type { Router } from './router.ts';
import type { RunScript } from './scripts/script.ts';
import { SCHEDULE } from './scripts/settle.ts';

/** Drover adds these by itself, so a list goes without them. It refuses any that a handler has set. */
const DISPENSABLE = new Set([
  'content-type',
  'traceparent',
  'tracestate',
  PARENT_HEADER,
  HEADER.correlationId,
]);

/** Sends to streams and lists. A delayed send waits among the group's copies, until a worker forwards it. */
export class Sender {
  private readonly router: Router;
  private readonly layout: Layout;
  private readonly run: RunScript;

  constructor(router: Router, layout: Layout, run: RunScript) {
    this.router = router;
    this.layout = layout;
    this.run = run;
  }

  async send(request: SendRequest): Promise<void> {
    const { destination, delayMs, allowUnrouted } = request;
    if (typeof destination !== 'string') {
      if (allowUnrouted) return;
      throw new ProblemError('Unroutable', 'Redis has no exchanges. Send to the key of a stream or a list.');
    }
    const fields = outgoingFields(request, this.layout.field);
    const type = await this.typeOf(destination);
    const kind = this.kindOf(type);
    if (!kind && allowUnrouted) return;
    if (!kind) throw this.unroutable(destination, type);

    const header = kind === 'list' && fields.slice(1).find(([name]) => !DISPENSABLE.has(name))?.[0];
    // The group's own list can be bypassed, since nobody else reads it.
    if (kind === 'list' && destination === this.layout.source && (header || delayMs > 0))
      return this.schedule(
        fields,
        { [HEADER.timestamp]: new Date(Date.now() + delayMs).toISOString() },
        delayMs,
      );
    if (header) throw onlyBodies(destination, header);
    if (delayMs > 0) return this.schedule(fields, { [HEADER.destination]: destination }, delayMs);
    await this.add(destination, kind, fields);
  }

  /** Passes on a delayed send that is due. */
  async forward({ fields, message }: Entry, destination: string): Promise<void> {
    const type = await this.typeOf(destination);
    const kind = this.kindOf(type);
    if (!kind) throw this.unroutable(destination, type);
    await this.add(destination, kind, [...fields, ...fieldsOf({ [HEADER.key]: message.key })]);
  }

  private typeOf(key: string): Promise<string> {
    return this.router.send(key, ['TYPE', key]);
  }

  /** An empty list has no key. A stream's group sends to no list, or a send would work only while one has elements. */
  private kindOf(type: string): Layout['kind'] | undefined {
    if (type === 'stream') return 'stream';
    return this.layout.kind === 'list' && (type === 'list' || type === 'none') ? 'list' : undefined;
  }

  private async add(key: string, kind: Layout['kind'], fields: Field[]): Promise<void> {
    const command =
      kind === 'list'
        ? [this.layout.pushedWith, key, fields[0]?.[1] ?? '']
        : ['XADD', key, 'NOMKSTREAM', '*', ...asArguments(fields)];
    if ((await this.router.send(key, command)) === null) throw this.unroutable(key, 'none');
  }

  private async schedule(fields: Field[], history: Record<string, string>, delayMs: number): Promise<void> {
    await this.run(SCHEDULE, [
      '',
      String(Math.ceil(delayMs)),
      ...asArguments([...fields, ...fieldsOf(history)]),
    ]);
  }

  private unroutable(key: string, type: string): ProblemError {
    const takers = this.layout.kind === 'list' ? 'lists and streams' : 'streams';
    return new ProblemError(
      'Unroutable',
      type === 'none'
        ? `Stream "${key}" does not exist. Create it, or declare it in the group that consumes it.`
        : `"${key}" is a ${type}. A group on a ${this.layout.kind} sends only to ${takers}.`,
    );
  }
}

function onlyBodies(list: string, header: string): ProblemError {
  return new ProblemError(
    'PublishRejected',
    `List "${list}" holds only bodies, so it cannot keep "${header}". Put that in the body, or send to a stream.`,
  );
}
