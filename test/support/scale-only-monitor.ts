import { brokerOf, monitorOn } from './broker.ts';

/** As `monitorOf`, for a scale-only group. */
export async function scaleOnlyMonitorOf(source, data) {
  const broker = await brokerOf(source, data);
  return monitorOn({ monitor: () => broker.scaleOnlyMonitor() });
}

/** The same from a place's `settings`, with functions that `expect.poll` can take. Only `read` may declare. */
export async function watch({ source, secret }) {
  const monitor = await scaleOnlyMonitorOf(source, secret);
  return {
    read: () => monitor.readAndMaintain(1000),
    look: () => monitor.read(1000),
    details: () => monitor.details(),
    deadLetters: () => monitor.deadLetters(),
  };
}
