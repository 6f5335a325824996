import { once } from 'node:events';
import { ChurnMap } from '../../../common/churn.ts';
import { messageOf } from '../../../common/problem.ts';
import { succeedsWithin } from '../../../common/time.ts';
import { Instance, TEARDOWN_MS } from '../instance.ts';
import { JsonLines, type Fields } from '../json-lines.ts';
import { BatchFailures } from '../line-fields.ts';
import type { Outbox } from '../outbox.ts';
import { followErrors, stackOf } from '../programs/output.ts';
import { PipeSupply } from '../programs/pipes.ts';
import { endProcessGroup } from '../programs/process-groups.ts';
import { describeEnding, endOf, startProgram, type Program } from '../programs/program.ts';
import { doneBut, failureOf, logFieldsOf, type Attempt, type Outcome, type RunnerHost } from '../runner.ts';
import { confirm, outboxFor, sendOf } from '../send-lines.ts';
import { withoutMarks, Writers } from './error-lines.ts';
import { watchMemory } from './memory.ts';
import { batchLine, messageLine, PROTOCOL, readLine, type FromProcess } from './protocol.ts';

const NOT_PROTOCOL = 'Standard output is for the protocol alone, so write logs to standard error';
const NO_BATCHES =
  'The group has batch, but the "ready" line does not have "batch": true. Have the program answer "batch" lines and say so, or remove batch';

interface Running {
  attempt: Attempt;
  failures: BatchFailures | undefined;
  outbox?: Outbox;
}

export interface Launch {
  /** Rejects with what the user has to do, if there is no such program. */
  command: () => Promise<string[]>;
  /** More for the first line. */
  start?: Fields;
}

/** A program that speaks the handler protocol, from its start to its end. */
export class HandlerProcess extends Instance {
  private readonly attempts = new ChurnMap<number, Running>();
  private readonly writers = new Writers();
  private readonly exited: Promise<void>;
  private program: Program | undefined;
  private unsent = '';
  private lastErrorLines = (): string[] => [];

  constructor(launch: Launch, host: RunnerHost) {
    super(host);
    const { workerId, group, onFiles } = host;
    const watch = onFiles !== undefined;
    this.write({
      type: 'start',
      protocol: PROTOCOL,
      workerId,
      group,
      config: this.config,
      watch,
      batch: host.hasBatches,
      ...launch.start,
    });
    this.exited = this.runProgram(launch).catch((error: unknown) =>
      this.die({ kind: 'crashed', error: messageOf(error) }),
    );
  }

  protected async shutDown(): Promise<void> {
    if (this.state === 'working') {
      this.state = 'ending';
      this.flush();
      // Only closing a pipe ends it.
      this.program?.stdin.write('', () => this.program?.stdin.destroy());
      await succeedsWithin(this.exited, TEARDOWN_MS);
    }
    this.markEnded();
    this.kill();
    await this.exited;
  }

  protected sendConfig(config: Record<string, unknown>): void {
    this.write({ type: 'config', config });
  }

  protected sendAttempt(tag: number, attempt: Attempt): void {
    const { batch, number, message } = attempt;
    this.attempts.set(tag, { attempt, failures: batch && new BatchFailures(batch.length) });
    this.writers.add(tag, attempt);
    try {
      this.enqueue(batch ? batchLine(tag, batch, attempt.batchTrace) : messageLine(tag, number, message));
    } catch (error) {
      // Headers can be nested too deeply to write.
      this.onFinished(tag, failureOf(error));
    }
  }

  protected sendAbort(tag: number, { message }: Error): void {
    this.write({ type: 'abort', tag, reason: message });
  }

  /** A program that does one thing at a time cannot notice. With one message, there is no doubt which is at fault. */
  protected override onStuck(why: string): void {
    if (this.runs.size > 1 || this.abandoned.size > 0) return super.onStuck(why);
    this.die({ kind: 'crashed', error: why }, { kind: 'failed', error: why });
  }

  /** One that was given up on may write until then. */
  protected override onFinished(tag: number, outcome: Outcome): void {
    this.writers.end(tag);
    super.onFinished(tag, outcome);
  }

  /** An attempt is done only once what it has sent is confirmed, whatever becomes of the process meanwhile. */
  protected override finish(tag: number, outcome: Outcome): void {
    const [{ attempt, outbox, failures } = {}, pending] = [this.attempts.get(tag), this.runs.get(tag)];
    this.attempts.delete(tag);
    if (outcome.kind === 'done' && attempt && outbox && pending) {
      const { finish } = pending;
      pending.finish = () => void confirm(outbox, attempt.stop, failures?.byIndex).then(finish);
    }
    super.finish(tag, outcome.kind === 'done' ? doneBut(failures?.byIndex) : outcome);
  }

  private async runProgram({ command }: Launch): Promise<void> {
    const pipes = new PipeSupply(this.host.log);
    const program = await startProgram(
      await command(),
      process.env,
      await pipes.take().finally(() => pipes.close()),
    );
    const { child, stdin, stdout } = program;
    const ended = endOf(program);
    this.program = program;
    if (this.state === 'dead') this.kill();
    stdin.on('error', () => {});
    this.flush();
    const lastLines = followErrors(program, (line) => {
      const text = withoutMarks(line);
      if (text) this.host.log.info({ ...fieldsOf(this.writers.of(line)), stream: 'stderr' }, text);
    });
    this.lastErrorLines = () => lastLines().map(withoutMarks).filter(Boolean);
    const lines = new JsonLines(
      (line) => this.takeFailure(line) || this.onLine(readLine(line)),
      (text) => this.takeBanner(text),
    );
    stdout.on('data', (chunk: Buffer) => this.read(lines, chunk));
    const unwatch = watchMemory(program.pid, () => this.crash('The handler ran out of memory'));
    void once(child, 'exit').then(unwatch);
    await ended;
    if (this.state === 'ending') return;
    const cause = this.state === 'loading' ? ` before it wrote its "ready" line` : '';
    const last = child.signalCode ? undefined : this.lastErrorLines().at(-1);
    this.crash([`${describeEnding(child)}${cause}`, last].filter(Boolean).join(': '));
  }

  private read(lines: JsonLines, chunk: Buffer): void {
    try {
      if (this.state !== 'dead') lines.add(chunk);
    } catch (error) {
      // The line may have been a send, so no later "done" can be believed.
      this.crash(`${messageOf(error)}. ${NOT_PROTOCOL}`);
    }
  }

  /** Frameworks greet as they start, when no message is at stake. */
  private takeBanner(text: string): boolean {
    if (this.state === 'working' || /^\{.*"type"/s.test(text)) return false;
    this.host.log.info({ stream: 'stdout' }, text.slice(0, 8192));
    return true;
  }

  /** The failure of one message does not end its batch. */
  private takeFailure(line: Fields): boolean {
    if (!this.host.hasBatches || typeof line.tag !== 'number') return false;
    if (this.abandoned.has(line.tag)) return line.type === 'failed' && typeof line.index === 'number';
    return this.attempts.get(line.tag)?.failures?.take(line) ?? false;
  }

  private onLine(line: FromProcess): void {
    switch (line.type) {
      case 'finished':
        if (!this.runs.has(line.tag) && !this.abandoned.has(line.tag))
          throw new Error('no message with that "tag" is running');
        if (line.restart) this.retire();
        return this.onFinished(line.tag, line.outcome);
      case 'ready':
        if (this.host.hasBatches && !line.takesBatches) return this.onLoadFailed({ error: NO_BATCHES });
        this.capacity = line.concurrency;
        return this.onLoaded();
      case 'loadFailed':
        if (this.state !== 'loading') throw new Error('"tag" must be that of the message');
        return this.onLoadFailed(line.failure);
      case 'aborting':
        return this.onAbortSeen(line.tag);
      case 'send':
        return void this.send(line);
      case 'log':
        return this.host.log[line.level](
          { ...fieldsOf(this.writers.get(line.tag)), ...line.fields },
          line.text,
        );
      case 'files':
        return this.host.onFiles?.(line.paths);
    }
  }

  private async send({ tag, request, line }: Extract<FromProcess, { type: 'send' }>): Promise<void> {
    const entry = this.attempts.get(tag);
    const outbox = entry && (entry.outbox ??= outboxFor(entry.attempt, this.host));
    const late = 'send was called after its attempt had ended, so nothing was sent';
    if (!outbox && request === undefined) this.host.log.error({ ...fieldsOf(this.writers.get(tag)) }, late);
    const error = outbox
      ? await outbox.track(() => sendOf(line)(outbox)).then(() => undefined, messageOf)
      : late;
    if (request !== undefined) this.write({ type: 'sent', request, error });
  }

  private crash(error: string): void {
    this.die({ kind: 'crashed', error, stack: stackOf(this.lastErrorLines()) });
    this.kill();
  }

  private kill(): void {
    const { child, pid } = this.program ?? {};
    // The id of a process that has ended may be another's by now.
    if (pid && child?.exitCode === null && child.signalCode === null) endProcessGroup(pid);
  }

  private write(line: Fields): void {
    this.enqueue(`${JSON.stringify(line)}\n`);
  }

  /** The messages of one read from the broker go out in one write. */
  private enqueue(text: string): void {
    if (this.unsent === '') process.nextTick(() => this.flush());
    this.unsent += text;
  }

  private flush(): void {
    if (!this.program?.stdin.writable || this.unsent === '') return;
    this.program.stdin.write(this.unsent);
    this.unsent = '';
  }
}

function fieldsOf(attempt: Attempt | undefined): object | undefined {
  return attempt && logFieldsOf(attempt);
}
