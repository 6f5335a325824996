import { messageOf } from '../../common/problem.ts';
import { isTerminal, Panel } from '../../common/terminal.ts';
import { oneLine } from '../../common/text.ts';
import { sleep } from '../../common/time.ts';
import { findGroups, groupsRunHere } from '../find-groups.ts';
import type { Group, GroupLocation } from '../group.ts';
import { print, printItems, printLines, printNote, serialize, type Format } from '../print.ts';
import { StatusReader } from './reader.ts';
import type { GroupReport } from './report.ts';
import { describeReport, GRAPH_WIDTH, tabulate } from './text.ts';

/** Between the two readings that give a rate. The operator writes a group's depth every two seconds. */
const SECOND_READING_MS = 2200;
const WATCH_MS = 1000;

export interface StatusOptions extends GroupLocation {
  watch?: boolean;
  probe?: boolean;
  output?: Format;
}

/** Gives the latest reports, and how a person would read them. */
type ReadReports = () => Promise<{ reports: GroupReport[]; lines: string[] }>;

export async function status(
  word: string | undefined,
  options: StatusOptions,
  stop: AbortSignal,
): Promise<void> {
  const runHere = word === undefined ? await groupsRunHere(options) : [];
  if (runHere.length > 0)
    printNote('This is the run in this folder. For the cluster, add -n NAMESPACE or -A.');
  const groups = runHere.length > 0 ? runHere : await findGroups(options, word);
  // A program that names no group always gets a list.
  const isNamed =
    word !== undefined || options.filename !== undefined || (runHere.length > 0 && !options.output);
  const isSingle = groups.length === 1 && isNamed;
  const probe = options.probe ?? false;
  if (probe && !isSingle) throw new Error('--probe starts a pod for its group. Name one.');
  const readerOf = (group: Group): StatusReader => new StatusReader(group, { probe, stop });
  const readers = groups.map(readerOf);
  // One list is less for the API server than a request for each group, and it finds new ones.
  const isRelisted = options.watch && !isSingle && groups.every(({ isInCluster }) => isInCluster);

  let history: GroupReport[] = [];
  const readReports: ReadReports = async () => {
    const current = isRelisted ? (await findGroups(options, word)).map(readerOf) : readers;
    const reports = await Promise.all(current.map((reader) => reader.report(isSingle)));
    const [only] = reports;
    if (!only || !isSingle) return { reports, lines: tabulate(reports, options.allNamespaces ?? false) };
    if (options.watch) history = [...history, only].slice(-GRAPH_WIDTH);
    return { reports, lines: describeReport(only, history) };
  };
  try {
    await (options.watch
      ? watch(readReports, options, stop)
      : showOnce(readReports, { ...options, isSingle }, stop));
  } finally {
    await Promise.all(readers.map((reader) => reader.close()));
  }
}

async function showOnce(
  readReports: ReadReports,
  { output, isSingle }: StatusOptions & { isSingle: boolean },
  stop: AbortSignal,
): Promise<void> {
  let { reports, lines } = await readReports();
  if (reports.some(({ workers }) => workers.length > 0)) {
    await sleep(SECOND_READING_MS, stop);
    ({ reports, lines } = await readReports());
  }
  if (output) await (isSingle ? print(serialize(reports[0], output)) : printItems(reports, output));
  else if (reports.length === 0) printNote('No groups found. -A looks in every namespace.');
  else await printLines(lines);
}

/** It outlasts a failure, unless that comes first. */
async function watch(
  readReports: ReadReports,
  { output, allNamespaces = false }: StatusOptions,
  stop: AbortSignal,
): Promise<void> {
  const panel = !output && isTerminal(process.stdout) ? new Panel(process.stdout) : undefined;
  const changes = changePrinter(output, allNamespaces);
  let latest = await readReports();
  let fault: string | undefined;
  while (!stop.aborted) {
    if (panel) panel.draw([...(fault ? [oneLine(`Not up to date: ${fault}`)] : []), ...latest.lines]);
    else await changes(latest.reports);
    await sleep(WATCH_MS, stop);
    try {
      latest = await readReports();
      fault = undefined;
    } catch (error) {
      if (!panel && fault !== messageOf(error)) printNote(messageOf(error));
      fault = messageOf(error);
    }
  }
}

/** An age that grows counts as a change each time that it doubles. */
function withRoughAges(report: GroupReport): GroupReport {
  const rough = (seconds: number | undefined): number | undefined =>
    seconds && 2 ** Math.ceil(Math.log2(Math.max(1, seconds)));
  return {
    ...report,
    oldestWaitingSeconds: rough(report.oldestWaitingSeconds),
    longestRunningSeconds: rough(report.longestRunningSeconds),
    workers: report.workers.map((worker) => ({
      ...worker,
      longestRunningSeconds: rough(worker.longestRunningSeconds),
    })),
  };
}

/** For a pipe: a row or a document whenever a group's figures change. */
function changePrinter(
  output: Format | undefined,
  withNamespace: boolean,
): (reports: GroupReport[]) => Promise<void> {
  let shown: Set<string> | undefined;
  const fingerprint = (report: GroupReport): string =>
    JSON.stringify(output ? { ...withRoughAges(report), time: '' } : tabulate([withRoughAges(report)], true));
  return async (reports) => {
    const changed = reports.filter((report) => !shown?.has(fingerprint(report)));
    if (output)
      for (const report of changed)
        await print(`${output === 'yaml' ? '---\n' : ''}${serialize(report, output)}`);
    else await printLines(tabulate(changed, withNamespace).slice(shown ? 1 : 0));
    shown = new Set(reports.map(fingerprint));
  };
}
