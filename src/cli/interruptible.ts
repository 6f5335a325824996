import { codeOf } from '../common/problem.ts';
import { stopSignal } from './process.ts';

const INTERRUPTED = 130;

/** Runs a person's command. It gets to clear up after Ctrl-C, after its terminal has closed, or after a reader such as head has had enough. */
export async function interruptible(work: (stop: AbortSignal) => Promise<void>): Promise<void> {
  const hangUp = new AbortController();
  process.on('SIGHUP', () => hangUp.abort());
  process.stderr.on('error', () => {});
  const stop = AbortSignal.any([stopSignal(), hangUp.signal]);
  let hasReaderGone = false;
  process.stdout.on('error', (error) => (hasReaderGone = codeOf(error) === 'EPIPE'));
  try {
    await work(stop);
  } catch (error) {
    if (!stop.aborted && !hasReaderGone) throw error;
  }
  if (stop.aborted) process.exitCode = INTERRUPTED;
}

/** For a command with nothing to clear up, which Ctrl-C may end at once. */
export function endQuietlyWithReader(): void {
  process.stdout.on('error', (error) => codeOf(error) === 'EPIPE' && process.exit());
}
