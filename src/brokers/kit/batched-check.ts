import { setImmediate } from 'node:timers/promises';
import { withDeadline } from '../../common/time.ts';

const MOST_IN_A_BATCH = 100;
/** One source that hangs must not hold up its batch for long. Nor may a busy server get a reading for each check. */
const DEADLINE_MS = 3000;

/**
 * Makes one request of the checks that groups ask of one server in the same turn of the event loop. If it
 * fails or is slow, all are false, and each group's own reading then finds out whose fault that was.
 */
export function batchedCheck<Server, Item>(
  checkAll: (items: Item[], server: Server) => Promise<boolean[]>,
): (server: Server, item: Item) => Promise<boolean> {
  const open = new Map<Server, { items: Item[]; answers: Promise<boolean[]> }>();

  async function send(server: Server, items: Item[]): Promise<boolean[]> {
    await setImmediate();
    open.delete(server);
    return withDeadline(checkAll(items, server), DEADLINE_MS, () => new Error('Too late'));
  }

  return (server, item) => {
    let batch = open.get(server);
    if (!batch || batch.items.length === MOST_IN_A_BATCH) {
      const items: Item[] = [];
      batch = { items, answers: send(server, items).catch(() => []) };
      open.set(server, batch);
    }
    const index = batch.items.push(item) - 1;
    return batch.answers.then((answers) => answers[index] === true);
  };
}
