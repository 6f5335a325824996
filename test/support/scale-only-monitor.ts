import { onTestFinished } from 'vitest';
import { brokerOf } from './broker.ts';

/** A scale-only monitor that reads as the supervisor does. It is closed when the test ends. */
export async function watch({ source, secret }) {
  const monitor = (await brokerOf(source, secret)).scaleOnlyMonitor!();
  onTestFinished(() => monitor.close());
  return {
    read: () => monitor.readAndMaintain(1000),
    look: () => monitor.read(1000),
    details: () => monitor.details(),
    deadLetters: () => monitor.deadLetters(),
  };
}
