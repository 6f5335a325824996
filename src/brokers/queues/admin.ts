import type { AdminClient, DeadLetter, DeadLetterPage, OutgoingMessage } from '../contract.ts';
import { indexFor, withQueue } from './member.ts';

interface QueueAdmin {
  name: string;
  client: AdminClient;
}

/** Goes through the dead letters a queue at a time, so that a retry returns each to its own. */
export class QueuesAdmin implements AdminClient {
  private readonly queues: QueueAdmin[];
  private readonly sharesDeadLetters: boolean;

  constructor(queues: QueueAdmin[], sharesDeadLetters: boolean) {
    this.queues = queues;
    this.sharesDeadLetters = sharesDeadLetters;
  }

  async send(messages: OutgoingMessage[]): Promise<void> {
    for (const [index, { client }] of this.queues.entries()) {
      const own = messages.filter(({ to }) => indexFor(this.queues, to) === index);
      if (own.length > 0) await client.send(own);
    }
  }

  async *deadLetters(): AsyncGenerator<DeadLetterPage> {
    for (const [index, { name, client }] of this.queues.entries()) {
      // In a shared place, a letter that names none of the queues goes with the first.
      const isOwn = ({ queue }: DeadLetter): boolean =>
        !this.sharesDeadLetters || indexFor(this.queues, queue) === index;
      for await (const page of client.deadLetters()) {
        const letters = page.letters.filter(isOwn);
        // In place, since the page knows each letter by its identity.
        for (const letter of letters) letter.message = withQueue(letter.message, name);
        yield { letters, settle: (chosen, action) => page.settle(chosen, action) };
      }
    }
  }

  async checkLooksAreFree(): Promise<void> {
    for (const { client } of this.queues) await client.checkLooksAreFree?.();
  }

  async close(): Promise<void> {
    await Promise.all(this.queues.map(({ client }) => client.close()));
  }
}
