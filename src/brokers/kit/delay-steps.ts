/**
 * Where only the head of a queue is looked at, a message can be kept waiting by any
 * that is ahead of it. Delays therefore share a queue only with delays that are at most a second or a
 * quarter longer. This gives the upper end of a delay's step, in seconds: 1 to 8, then four steps for
 * each doubling (10, 12, 14, 16, 20, 24...). A doubling back-off, jitter and all, uses one step each time.
 */
export function delayStepSeconds(delayMs: number): number {
  const seconds = Math.floor(delayMs / 1000);
  const width = Math.max(1, 2 ** (Math.floor(Math.log2(seconds)) - 2));
  return (Math.floor(seconds / width) + 1) * width;
}
