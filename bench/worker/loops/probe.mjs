// The handler of every contender. It counts, and now and then tells the benchmark, on descriptor 3.
const { writeSync } = process.getBuiltinModule('node:fs');

const every = Number(process.env.REPORT_EVERY);
let done = 0;

export default function handle() {
  if (++done === 1 || done % every === 0) writeSync(3, `${done} ${process.hrtime.bigint()}\n`);
}
