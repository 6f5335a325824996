import { batched } from '../../common/batched.ts';
import { withDeadline } from '../../common/time.ts';

const MOST_IN_A_BATCH = 100;
/** One source that hangs must not hold up its batch for long. Nor may a busy server get a reading for each check. */
const DEADLINE_MS = 3000;

/**
 * Makes one request of the checks that groups ask of one server in the same turn of the event loop. If it
 * fails or is slow, all are false, and each group's own reading then finds out whose fault that was.
 */
export function batchedCheck<Server extends object, Item>(
  checkAll: (items: Item[], server: Server) => Promise<boolean[]>,
): (server: Server, item: Item) => Promise<boolean> {
  const byServer = new WeakMap<Server, (item: Item) => Promise<Set<Item>>>();

  async function passedOf(items: Item[], server: Server): Promise<Set<Item>> {
    const answers = await withDeadline(checkAll(items, server), DEADLINE_MS, () => new Error('Too late'));
    return new Set(items.filter((_, index) => answers[index]));
  }

  return (server, item) => {
    const check =
      byServer.get(server) ?? batched(MOST_IN_A_BATCH, (items: Item[]) => passedOf(items, server));
    byServer.set(server, check);
    return check(item).then(
      (passed) => passed.has(item),
      () => false,
    );
  };
}
