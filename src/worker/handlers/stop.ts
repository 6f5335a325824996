/** Tells one listener that an attempt is to stop. An AbortSignal costs more to make than a quick message does to handle. */
export class Stop {
  reason: Error | undefined;
  private listener: ((reason: Error) => void) | undefined;

  request(reason: Error): void {
    if (this.reason) return;
    this.reason = reason;
    this.listener?.(reason);
  }

  /** Takes the place of any earlier listener, and is called at once if the stop has been requested. */
  listen(listener: Stop['listener']): void {
    this.listener = listener;
    if (this.reason) listener?.(this.reason);
  }
}
