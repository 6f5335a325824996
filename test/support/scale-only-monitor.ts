import { brokerOf, monitorOn } from './broker.ts';

/** As `monitorOf`, for a scale-only group. */
export async function scaleOnlyMonitorOf(source, data) {
  const broker = await brokerOf(source, data);
  return monitorOn({ monitor: () => broker.scaleOnlyMonitor?.() });
}
