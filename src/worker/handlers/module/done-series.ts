// Posting a message between threads costs more than an empty handler does. So one message stands for all the
// attempts that succeed before the main thread reads it, and their ids are in shared memory.

const CAPACITY = 1024;

/** The ids of attempts that have succeeded one after another. There is one series at a time. */
export class DoneSeries {
  readonly memory: SharedArrayBuffer;
  private readonly length: Int32Array;
  private readonly ids: Float64Array;
  private isOpen = false;

  constructor(memory = new SharedArrayBuffer(8 * (1 + CAPACITY))) {
    this.memory = memory;
    this.length = new Int32Array(memory, 0, 1);
    this.ids = new Float64Array(memory, 8);
  }

  /** In the handler's thread. `begun` has to be announced, and an id that is `refused` has to be posted by itself. */
  add(id: number): 'begun' | 'joined' | 'refused' {
    for (;;) {
      const length = Atomics.load(this.length, 0);
      if (length > 0 && (!this.isOpen || length === CAPACITY)) return 'refused';
      this.ids[length] = id;
      if (Atomics.compareExchange(this.length, 0, length, length + 1) !== length) continue;
      this.isOpen = true;
      return length === 0 ? 'begun' : 'joined';
    }
  }

  /** In the handler's thread, as it posts anything else, which no later success may overtake. */
  close(): void {
    this.isOpen = false;
  }

  /** In the main thread, once for each announcement. */
  take(): number[] {
    const taken: number[] = [];
    do {
      while (taken.length < Atomics.load(this.length, 0)) taken.push(this.ids[taken.length] as number);
    } while (Atomics.compareExchange(this.length, 0, taken.length, 0) !== taken.length);
    return taken;
  }
}
