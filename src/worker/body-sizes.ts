import { MAX_BODY_BYTES } from '../api/size.ts';

/** Tells from the bodies in hand how many more fit. No broker says how large a message is before it delivers it. */
export class BodySizes {
  private count = 0;
  private bytes = 0;
  /** Of the bodies in hand, or of the last one. Before the first, the worst is assumed. */
  private mean = MAX_BODY_BYTES;

  add(bytes: number): void {
    this.change(1, bytes);
  }

  remove(bytes: number): void {
    this.change(-1, -bytes);
  }

  /** How many messages to hold at once. Below `concurrency` it is a power of two, so that it seldom changes. */
  slots(concurrency: number, maxBytes: number): number {
    if (this.mean * concurrency <= maxBytes) return concurrency;
    return 2 ** Math.floor(Math.log2(Math.max(1, maxBytes / this.mean)));
  }

  private change(count: number, bytes: number): void {
    this.count += count;
    this.bytes += bytes;
    if (this.count > 0) this.mean = this.bytes / this.count;
  }
}
